"""What CORREP says, and draws, where the conditions are few."""

import numpy as np
import pandas as pd
import pytest
from helpers import reloaded

import annggm as ag


def six_conditions(n_pairs=300, **options):
    return ag.sim.replicates(6, 3, rho=0.999, reliability=0.9995, n_pairs=n_pairs, **options)


def test_the_papers_ceiling_is_named_with_the_estimator_that_has_none():
    adata = six_conditions(5)
    with pytest.warns(UserWarning, match="ceiling of 5/6 = 0.83.*estimator='mle'"):
        ag.tl.correp(adata)
    assert 0.82 < ag.get.correp_df(adata)["rho"].max() <= 5 / 6
    for options in ({"estimator": "mle"}, {"disattenuate": True}):
        ag.tl.correp(adata, **options)
        assert ag.get.correp_df(adata)["rho"].max() > 0.99


@pytest.mark.filterwarnings("ignore:.*has a ceiling of")
def test_an_interval_is_on_the_scale_of_its_estimate():
    adata = ag.tl.correp(six_conditions(30), copy=True)
    ag.tl.correp_ci(adata)
    table = ag.get.correp_df(adata)
    assert ((table["ci_low"] < table["rho"]) & (table["rho"] < table["ci_high"])).all()
    assert table[["ci_low", "ci_high"]].abs().max(axis=None) <= 5 / 6


def test_a_test_that_can_call_nothing_says_so_and_its_remedies_work(tmp_path):
    adata = ag.tl.correp(six_conditions(), estimator="mle", top_k=1, copy=True)
    with pytest.warns(UserWarning, match="no lone pair could.*1/720.*179,700 pairs.*pairs=.*fisher_z"):
        ag.tl.correp_test(adata)
    ag.write_report(reloaded(adata, tmp_path), tmp_path / "report.html")
    assert "no lone pair could" in (tmp_path / "report.html").read_text(encoding="utf-8")

    ag.tl.correp_test(adata, pairs=[("x_0", "y_0"), ("x_1", "y_1")])
    assert (ag.get.correp_df(adata)["padj"] <= 0.05).sum() == 2
    assert "warnings" not in adata.uns["correp"]["test"]
    ag.tl.correp_test(adata, method="fisher_z")
    assert (ag.get.correp_df(adata)["padj"] <= 0.05).sum() > 100


def mean_lines(obs, **options):
    """The conditions that each line of the first cluster's mean runs through."""
    adata = ag.sim.replicates(len(obs), 2, n_pairs=5)
    adata.obs = obs.set_axis(obs.astype(str).agg("_".join, axis=1))
    ag.tl.correp(adata, estimator="mle")
    ag.tl.correp_cluster(adata, 2)
    ax = ag.pl.correp_profiles(adata, show=False, **options)
    labels = [label.get_text() for label in ax.get_xticklabels()]
    return [[labels[at] for at in line.get_xdata()] for line in ax.lines if line.get_gid() == "mean of 1"]


def crossing(**factors):
    return pd.MultiIndex.from_product(list(map(list, factors.values())), names=list(factors)).to_frame(
        index=False
    )


def test_each_strain_has_its_own_course():
    assert mean_lines(crossing(strain="wm", minute=[0, 15, 60])) == [
        ["w_0", "w_15", "w_60"],
        ["m_0", "m_15", "m_60"],
    ]
    assert mean_lines(crossing(minute=[0, 15, 60], strain="wm"))[1] == ["0_m", "15_m", "60_m"]
    assert len(mean_lines(crossing(strain="wm", drug="yn", time=["1h", "2h", "4h"]))) == 4


def test_one_course_stays_whole_unless_the_user_parts_it():
    obs = pd.DataFrame({"minute": np.arange(6), "phase": list("eeelll")})
    assert len(mean_lines(obs)) == 1
    assert mean_lines(obs, groupby="phase") == [["0_e", "1_e", "2_e"], ["3_l", "4_l", "5_l"]]
