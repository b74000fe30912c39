"""Limits on cores and memory, and the cache of compiled code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import annggm as ag
from annggm._core.base import resources

V2 = "0::/slurm/job_1/step_0\n"
V1 = "5:cpu,cpuacct:/slurm/job_1/step_0\n4:memory:/slurm/job_1/step_0\n"
GB = 10**9


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            V2,
            {
                "slurm/job_1/memory.max": 20 * GB,
                "slurm/job_1/memory.stat": f"anon {19 * GB}\nfile {GB}",
                "slurm/job_1/step_0/memory.max": "max",
                "slurm/cpu.max": "250000 100000",
                "slurm/job_1/cpu.max": "max 100000",
            },
        ),
        (
            V2,
            {
                "slurm/job_1/memory.max": 30 * GB,
                "slurm/job_1/memory.high": 20 * GB,
                "slurm/job_1/memory.stat": f"anon {9 * GB}\nshmem {10 * GB}\nfile {11 * GB}",
                "slurm/cpu.max": "250000 100000",
            },
        ),
        (
            V1,
            {
                "memory/slurm/job_1/memory.limit_in_bytes": 20 * GB,
                "memory/slurm/job_1/memory.stat": f"total_rss {19 * GB}",
                "memory/memory.limit_in_bytes": 2**63,
                "cpu/slurm/cpu.cfs_quota_us": 250000,
                "cpu/slurm/cpu.cfs_period_us": 100000,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
            },
        ),
    ],
)
def test_the_limits_of_a_nested_control_group(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (resources.cpu_count(), resources.available_memory()) == (3, GB)


def python(code, cwd=None, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=cwd,
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.skipif(sys.platform != "linux", reason="psutil reads these limits on Linux")
@pytest.mark.slow
def test_a_limit_on_the_address_space_is_seen():
    code = """
import psutil, resource
from annggm._core.base.resources import available_memory
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(available_memory())"""
    assert int(python(code)) == pytest.approx(10**8, rel=0.1)


@pytest.fixture
def installed(tmp_path):
    """A package of its own with our decorators, and a kernel that calls one in another file."""
    folder = tmp_path / "package"
    folder.mkdir()
    for name in ("compiled.py", "resources.py"):
        shutil.copy(Path(ag.__file__).parent / "_core/base" / name, folder)
    head = "from .compiled import kernel\n"
    (folder / "inner.py").write_text(f"{head}@kernel\ndef inner(): return 1\n")
    (folder / "outer.py").write_text(
        f"{head}from .inner import inner\n@kernel\ndef outer(): return inner()\n"
    )
    return folder


CALL = "from package.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


@pytest.mark.slow
def test_a_change_to_a_called_kernel_is_not_hidden_by_the_cache(installed):
    assert [python(CALL, installed.parent) for _ in range(2)] == ["1 0", "1 1"]
    (installed / "inner.py").write_text((installed / "inner.py").read_text().replace("1", "2"))
    assert python(CALL, installed.parent) == "2 0"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not take its cache folder from HOME")
@pytest.mark.slow
def test_kernels_run_where_nothing_can_be_written(installed):
    # A file in the place of each folder stops root too.
    blocked = installed / "__pycache__"
    blocked.touch()
    assert python(CALL, installed.parent, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "1 0"
    home = {"HOME": str(installed.parent / "home"), "XDG_CACHE_HOME": ""}
    assert [python(CALL, installed.parent, **home) for _ in range(2)] == ["1 0", "1 1"]


@pytest.mark.slow
def test_scanpys_n_jobs_is_honoured():
    code = """
import scanpy as sc
from annggm._util import options
options.cpu_count = lambda: 64
before = options.runner(None).n_jobs
sc.settings.n_jobs = 3
print(before, options.runner(None).n_jobs, options.runner(5).n_jobs)"""
    assert python(code) == "64 3 5"


@pytest.mark.slow
def test_small_count_studies_drivers_and_gene_sets_compile_nothing(tmp_path):
    code = """
import annggm as ag
from numba.core import event

with event.install_recorder("numba:compile") as compilations:
    counts = ag.datasets.kidney_liver()
    ag.pp.normalize_counts(counts, "~ tissue")
    ag.tl.differential(counts, "tissue", design="~ tissue")
    ag.tl.gene_sets(counts, {"some": counts.var_names[:50]})
    arrays = ag.datasets.bladder(n_genes=100)
    ag.tl.drivers(arrays, "cancer")
    print(len(compilations.buffer))
    ag.tl.graph(arrays, "~ cancer", kmax=1)
    print(len(compilations.buffer))
"""
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    before_graph, after_graph = subprocess.check_output([sys.executable, "-c", code], env=empty_cache).split()
    assert int(before_graph) == 0 < int(after_graph)
