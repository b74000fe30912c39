"""Cells' counts: where they are kept, their depth, and their sums."""

import numpy as np
import pandas as pd
import pytest
from helpers import wrap
from simulated import cells, counts, log1p, replicated

import annggm as ag
from annggm.cli import main


def from_cellxgene():
    adata = cells("pqrspqrs", "aaaabbbb", size=30)
    adata.obs.columns = ["disease", "donor_id"]
    adata.var["feature_name"] = [f"SYM{k}" for k in range(300)]
    adata.raw = adata.copy()
    return log1p(adata)[:, 50:].copy()


def test_the_counts_in_raw_can_be_used():
    adata = from_cellxgene()
    with pytest.raises(ValueError, match="layer='raw'"):
        ag.pp.pseudobulk(adata, "donor_id")
    sums = ag.pp.pseudobulk(adata, ["donor_id", "disease"], layer="raw")
    np.testing.assert_array_equal(sums.X[0], np.ravel(adata.raw.X[:30].sum(axis=0)))
    ag.pp.normalize_counts(adata, min_count=0, layer="raw")
    np.testing.assert_array_equal(adata.layers["counts"], adata.raw.X[:, 50:].toarray())


def test_a_command_takes_a_cellxgene_file(tmp_path, capsys):
    from_cellxgene().write_h5ad(tmp_path / "in.h5ad")
    rest = ["--design", "~ donor_id + disease", "--contrast", "disease", "--out", str(tmp_path / "out")]
    for words, advice in (([], "--layer raw"), (["--layer", "raw"], "--pseudobulk donor_id disease")):
        assert main(["run", "--pseudobulk", "donor_id", str(tmp_path / "in.h5ad"), *words, *rest]) == 1
        assert advice in capsys.readouterr().err
    assert (
        main(
            ["run", str(tmp_path / "in.h5ad"), "--layer", "raw", "--pseudobulk", "donor_id", "disease", *rest]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "out/differential.csv")["symbol"].str.startswith("SYM").all()


@pytest.mark.parametrize("name", ["site", "country", "illumina_run", "pathogenesis", "pct_counts_mt"])
def test_no_name_hides_unequal_depth(name):
    rng = np.random.default_rng(0)
    values = counts(rng, np.zeros((600, 150)) + rng.normal(0, 0.7, (600, 1)), level=-0.7)
    adata = wrap(np.log1p(values), **{name: rng.random(600) if "pct" in name else ["x", "y"] * 300})
    with pytest.warns(UserWarning, match="follow sequencing depth"):
        ag.tl.graph(adata, f"~ {name}", kmax=2)
    adata.obs["reads"] = values.sum(axis=1)
    ag.tl.graph(adata, f"~ {name} + log(reads)", kmax=2)


def test_a_column_of_lists_is_dropped_from_the_sums():
    adata = replicated(2)
    adata.obs["files"] = [["x", "y"]] * 12
    assert list(ag.pp.pseudobulk(adata, "line", min_cells=1).obs) == ["group", "line", "n_cells"]
