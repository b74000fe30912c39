"""Imports point one way, and the public interface is uniform and documented."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import annggm as ag

PACKAGE = Path(ag.__file__).parent
# Each layer imports only from itself and those before it.
LAYERS = [
    *(f"_core.{name}" for name in ("base", "linear", "normalize", "network", "inference", "correp")),
    *("_core", "_util", "_text", "_inputs", "_genes", "_store", "sim", "pp", "_de", "tl", "get", "pl"),
    *("io", "datasets", "_report", "cli", "__init__", "__main__"),
]
PUBLIC = {
    f"{space}.{name}": getattr(getattr(ag, space), name)
    for space in ("pp", "tl", "get", "pl", "sim", "datasets")
    for name in getattr(ag, space).__all__
}
PUBLIC |= {name: getattr(ag, name) for name in ("read_geo", "read_table", "write_graphml", "write_report")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(path.relative_to(PACKAGE.parent).parts[: -node.level]) if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def is_helper(value):
    return isinstance(value, Dispatcher) and value.targetoptions.get("no_cpython_wrapper", False)


def layer(parts):
    """A module that no layer holds is an error."""
    return next(LAYERS.index(name) for name in (".".join(parts[:2]), parts[0]) if name in LAYERS)


def test_core_knows_nothing_of_anndata_or_plotting():
    used = {module[0] for path in (PACKAGE / "_core").rglob("*.py") for module in imports(path)}
    assert "numba" in used
    assert not used & {"anndata", "scanpy", "matplotlib", "pandas", "h5py"}


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = layer(path.relative_to(PACKAGE).with_suffix("").parts)
        for module in imports(path):
            assert module[0] != "annggm" or layer(module[1:]) <= own, (path, module)


def test_only_compiled_code_calls_helpers():
    """A helper has no entry from Python, so such a call would crash the interpreter."""
    compiling = {"kernel", "simd_kernel", "helper", "simd_helper", "inlined"}
    n_helpers = 0
    for path in (PACKAGE / "_core").rglob("[!_]*.py"):
        module = importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        helpers = {name for name, value in vars(module).items() if is_helper(value)}
        n_helpers += len(helpers)
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            if not compiling & set(map(ast.unparse, getattr(statement, "decorator_list", []))):
                called = {
                    ast.unparse(node.func) for node in ast.walk(statement) if isinstance(node, ast.Call)
                }
                assert not called & helpers, path
    assert n_helpers > 20


def test_importing_does_not_load_scanpy_or_matplotlib():
    code = "import sys, annggm; print({'scanpy', 'matplotlib'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )


@pytest.mark.parametrize("name", PUBLIC)
def test_public_functions_are_documented(name):
    parameters, doc = inspect.signature(PUBLIC[name]).parameters, inspect.getdoc(PUBLIC[name])
    assert [line for line in doc.splitlines() if line in parameters] == list(parameters)
    assert ">>>" in doc
    assert sum(parameter.kind != parameter.KEYWORD_ONLY for parameter in parameters.values()) <= 3


@pytest.mark.parametrize("name", PUBLIC)
def test_the_api_page_has_each_functions_file_and_summary(name):
    root = Path(__file__).parents[1]
    source = Path(inspect.getsourcefile(inspect.unwrap(PUBLIC[name]))).relative_to(PACKAGE.parent)
    summary = re.sub(r":func:`~annggm\.", "`", inspect.getdoc(PUBLIC[name]).splitlines()[0])
    row = f"| [`{name}`](../{source.as_posix()}) | {summary} |"
    assert row in (root / "docs/api.md").read_text(encoding="utf-8")


def test_only_the_store_reads_a_results_record():
    """These others use `.uns` for what is no result: the steps, scanpy's entries, and a file's own."""
    allowed = {"steps.py", "logarithm.py", "_stores.py", "_aside.py", "_geo.py", "sim.py", "datasets.py"}
    reads_record = re.compile(
        r"""\.uns(\[|\.get\()(?!f"{factor}_colors)|\[['"]params['"]\]|= slots\.record\("""
    )
    for path in PACKAGE.rglob("*.py"):
        if "_store" not in path.parts and path.name not in allowed:
            code = re.sub(r'(?s)""".*?"""|f?"[^"\n]*\.uns[^"\n]*"', "", path.read_text(encoding="utf-8"))
            assert not reads_record.search(code), path


def test_only_matrix_py_reads_a_users_values():
    """The readers of files, and the makers of example data, work on matrices of their own."""
    readers = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_read = isinstance(getattr(node, "ctx", None), ast.Load)
            is_x = isinstance(node, ast.Attribute) and node.attr == "X"
            is_layer = isinstance(node, ast.Subscript) and ast.unparse(node.value).endswith(".layers")
            if is_read and (is_x or is_layer) and not {"io", "sim.py", "datasets.py"} & set(path.parts[-2:]):
                readers.add(path.name)
    assert readers == {"matrix.py"}
