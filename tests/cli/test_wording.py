"""A message names an option as its reader would type it."""

import ast
import re
from pathlib import Path

import annggm as ag
from annggm._core.base.wording import Command, either, option, running, setting
from annggm.cli._parser import build_parser


def spellings():
    return [
        option("n_perms"),
        setting("sep"),
        setting("design", "~ a + b"),
        option("tol"),
        either("py", "sh"),
    ]


def test_options_are_spelt_as_flags_only_while_a_command_has_them():
    in_python = ["n_perms", "sep=", "design='~ a + b'", "tol", "py"]
    assert spellings() == in_python
    with running(Command({"n_perms", "sep", "design"})):
        assert spellings() == ["--n-perms", "--sep", '--design "~ a + b"', "tol", "sh"]
    assert spellings() == in_python


def sentences(node):
    """The text under a node, but for docstrings and the arguments of the functions that spell options."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
        yield node.value
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    is_spelt = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "either"
    if not (is_docstring or is_spelt):
        for child in ast.iter_child_nodes(node):
            yield from sentences(child)


def test_no_message_spells_a_flags_option_by_hand():
    parser = build_parser()
    run = parser.parse_args(["run", "in", "--design", "d", "--contrast", "c", "--out", "o"])
    correp = parser.parse_args(["correp", "in", "--groupby", "g", "--out", "o"])
    names = {*vars(run), *vars(correp)}
    unlike_words = [name for name in names if "_" in name]
    # An option inside a call, as in "tl.graph(fdr=0.05)", is Python for every reader.
    by_hand = re.compile(
        rf"(?<![(\w])({'|'.join(names)})=|^({'|'.join(names)})(:| must )|\b({'|'.join(unlike_words)})\b"
    )
    found = {
        (path.name, match[0])
        for path in Path(ag.__file__).parent.rglob("*.py")
        if path.name not in ("docs.py", "_parser.py", "datasets.py")
        for text in sentences(ast.parse(path.read_text(encoding="utf-8")))
        for match in by_hand.finditer(text)
    }
    assert not found
