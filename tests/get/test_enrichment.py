import numpy as np
import pandas as pd
import pytest
from helpers import wrap
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import annggm as ag

ADATA = wrap(np.zeros((2, 40)))
GENES = st.sets(st.sampled_from(list(ADATA.var_names)), min_size=1, max_size=39).map(sorted)


@given(GENES, st.lists(GENES, min_size=1, max_size=4))
def test_it_is_fishers_test_among_the_measured_genes(listed, members):
    sets = {f"set {at}": [*genes, "not measured"] for at, genes in enumerate(members)}
    table = ag.get.enrichment_df(ADATA, listed, sets, min_size=1)
    for name, genes in sets.items():
        counts = pd.crosstab(ADATA.var_names.isin(listed), ADATA.var_names.isin(genes))
        assert table["pval"][name] == pytest.approx(stats.fisher_exact(counts, "greater").pvalue)
        assert table["overlap"][name] == counts.loc[True, True]
    np.testing.assert_allclose(table["padj"], stats.false_discovery_control(table["pval"]))
    assert table["pval"].is_monotonic_increasing


def test_a_mask_or_a_repeated_gene_gives_the_same():
    sets = {"first": ADATA.var_names[:8]}
    expected = ag.get.enrichment_df(ADATA, ADATA.var_names[:5], sets)
    for genes in (np.arange(40) < 5, [*ADATA.var_names[:5], "g000"]):
        pd.testing.assert_frame_equal(ag.get.enrichment_df(ADATA, genes, sets), expected)


def test_unknown_genes_are_named():
    sets = {"first": ADATA.var_names[:8]}
    with pytest.warns(UserWarning, match="1 of the 2 genes.*'other'"):
        assert ag.get.enrichment_df(ADATA, ["g000", "other"], sets)["list_size"].item() == 1
    with pytest.raises((KeyError, ValueError), match="other"):
        ag.get.enrichment_df(ADATA, ["other"], sets)
    with pytest.raises(ValueError, match="empty"):
        ag.get.enrichment_df(ADATA, [], sets)
