"""Work on a real cluster of worker processes equals local work."""

import os

import dask
import numpy as np
import psutil
import pytest
from dask.distributed import Client, LocalCluster
from helpers import assert_same, assert_same_results, dense, pipeline, snapshot, toy

import annggm as ag

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
OPTIONS = {"method": "regression", "n_perms": 5000, "n_refits": 80}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        # Some seconds after a worker dies, the cluster gives it up if it is absent. It can be absent just
        # then because the next test has killed it too, and it would never be restarted.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_the_pipeline_equals_the_local_one(client):
    before = tasks_run(client)
    adata = pipeline(toy(30, 2100), graph={"client": client}, client=client, **OPTIONS)
    assert_same_results(pipeline(toy(30, 2100), **OPTIONS), adata, rtol=1e-12)
    assert tasks_run(client) - before > 80


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_comparisons_that_share_their_draws_equal_the_local_ones(client):
    adata = ag.tl.graph(toy(40, kind=list("abcdefghij") * 4), "~ kind", copy=True)
    ag.tl.precision(adata)
    contrasts = ag.get.contrasts(adata, "kind", against="rest")
    options = {"method": "permutation", "n_perms": 600, "n_refits": 5, "copy": True}
    before = tasks_run(client)
    local, remote = (
        ag.tl.differential(adata, contrasts, client=where, **options) for where in (None, client)
    )
    for name in ("diff_de_pval", "diff_dc_pval"):
        np.testing.assert_allclose(local.varm[name], remote.varm[name], rtol=1e-9)
    assert tasks_run(client) - before >= 14


@pytest.mark.slow
def test_drivers_equal_the_local_ones(client):
    before = tasks_run(client)
    local, remote = (ag.tl.drivers(toy(), "group", client=where, copy=True).var for where in (None, client))
    np.testing.assert_allclose(local["drivers_pval"], remote["drivers_pval"], rtol=1e-9)
    assert tasks_run(client) - before >= 20


@pytest.mark.filterwarnings("ignore:.*no lone pair could")
@pytest.mark.slow
def test_correp_equals_the_local_one(client):
    for top_k in (None, 3):
        results = []
        for where in (None, client):
            adata = ag.sim.replicates(n_pairs=50)
            ag.tl.correp(adata, top_k=top_k, client=where)
            ag.tl.correp_test(adata, n_perms=200, client=where)
            ag.tl.correp_ci(adata, n_boot=100, client=where)
            results.append(adata.varp)
        for name in results[0]:
            np.testing.assert_allclose(dense(results[0][name]), dense(results[1][name]), rtol=0, atol=1e-14)


@pytest.mark.slow
def test_partners_equal_the_local_ones(client):
    local, remote = (ag.tl.partners(toy(30, 2000), client=where, copy=True) for where in (None, client))
    for name in local.varp:
        np.testing.assert_allclose(local.varp[name].data, remote.varp[name].data, rtol=1e-4)


def edges_and_pairs(client=None):
    adata = toy(40, 1600)
    ag.tl.graph(adata, "~ group")
    ag.tl.edge_test(adata, client=client)
    ag.tl.rewiring(adata, "group", n_perms=20, client=client)
    return snapshot(adata)


@pytest.mark.parametrize("killed_during", [None, "selection", "permutations"])
@pytest.mark.slow
def test_edges_and_rewiring_equal_the_local_ones(client, monkeypatch, killed_during):
    client.wait_for_workers(2, timeout=60)
    expected, before, victims = edges_and_pairs(), tasks_run(client), [min(client.run(os.getpid).values())]

    def kill(results, _total, label):
        for result in results:
            # The first selection is that of tl.graph, which runs here.
            if label == killed_during and victims and tasks_run(client) > before:
                psutil.Process(victims.pop()).kill()
            yield result

    monkeypatch.setattr("annggm._util.options.progress", kill)
    assert_same(expected, edges_and_pairs(client))
    assert not victims if killed_during else tasks_run(client) > before + 20
    client.wait_for_workers(2, timeout=60)


@pytest.mark.slow
def test_a_worker_killed_part_way_changes_nothing(client, monkeypatch):
    expected, pids = pipeline(toy(30, 2100), **OPTIONS), set(client.run(os.getpid).values())

    def kill_during_refits(results, _total, label):
        for done, result in enumerate(results):
            if (label, done) == ("refits", 2):
                psutil.Process(min(pids)).kill()
            yield result

    monkeypatch.setattr("annggm._util.options.progress", kill_during_refits)
    adata = pipeline(toy(30, 2100), client=client, **OPTIONS)
    assert_same_results(expected, adata, rtol=1e-12)
    np.testing.assert_array_equal(adata.var["diff_class"], expected.var["diff_class"])
    client.wait_for_workers(2, timeout=60)
    assert min(pids) not in client.run(os.getpid).values()
