"""Values for networks of cells, programmes between conditions, and screens."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import anndata
import common
import numpy as np
import pandas as pd
import scanpy as sc
from defaults import stored
from scipy import sparse

import annggm as ag

N_GENES = 1000


def studies():
    """Each one's counts, and its design without the depth. Genes are named by symbol."""
    kang = stored("kang_ctrl_12k")
    facs = stored("pbmc_facs")
    for name, cells, terms in (
        ("monocytes", kang[kang.obs["cluster_id"].str.contains("CD14")], "sample_id"),
        ("CD4 T cells", kang[kang.obs["cluster_id"].str.contains("CD4")], "sample_id"),
        ("pbmc_facs", facs, "celltype"),
    ):
        cells = cells.copy()
        ag.pp.annotate_genes(cells)
        cells.var_names = cells.var["symbol"].astype(str).to_numpy()
        cells = cells[:, ~cells.var_names.duplicated() & np.ravel((cells.X > 0).mean(axis=0) >= 0.01)].copy()
        cells.X = sparse.csr_matrix(cells.X, dtype=np.float32)
        logged = by_scanpy(cells, np.ones(cells.n_vars, bool))
        sc.pp.highly_variable_genes(logged, n_top_genes=min(N_GENES, cells.n_vars))
        yield name, cells, logged.var["highly_variable"].to_numpy(), terms


def with_totals(counts):
    cells = counts.copy()
    cells.obs["size_factor"] = np.ravel(cells.X.sum(axis=1))
    return cells


def by_scanpy(counts, genes):
    cells = with_totals(counts)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    return cells[:, genes].copy()


def by_residuals(counts, genes):
    cells = with_totals(counts)
    sc.experimental.pp.normalize_pearson_residuals(cells)
    return cells[:, genes].copy()


def by_annggm(counts, genes):
    return ag.pp.normalize_cells(counts, mask_var=genes, min_share=0, copy=True)


def without_links(cells, terms, rng):
    """Each gene's share of the counts is shuffled within groups, and counts are drawn at the true depths."""
    counts = cells.X.toarray()
    depths = counts.sum(axis=1, keepdims=True)
    shares = counts / depths
    for rows in cells.obs.groupby(terms, observed=True).indices.values():
        shares[rows] = rng.permuted(shares[rows], axis=0)
    drawn = sparse.csr_matrix(rng.poisson(shares * depths), dtype=np.float32)
    return anndata.AnnData(drawn, obs=cells.obs, var=cells.var)


def n_edges(cells, design):
    ag.tl.graph(cells, design, fdr=0.05)
    return cells.varp["ggm_graph"].nnz // 2


def top_partners(cells, design, count):
    ag.tl.partners(cells, design)
    return set(map(frozenset, ag.get.partners_df(cells)[["gene_a", "gene_b"]].head(count).to_numpy()))


def values():
    """Edges, edges on a null, known links among the top 500 partners, and those that two halves share."""
    table = pd.read_csv(common.DATA / "human_links.csv.gz")[["gene_a", "gene_b"]]
    is_ribosomal = table.apply(lambda names: names.str.match(r"M?RP[LS]")).any(axis=1)
    links = set(map(frozenset, table[~is_ribosomal].to_numpy()))
    for name, counts, genes, terms in studies():
        design = f"~ C({terms}) + log(size_factor)"
        rng = np.random.default_rng(0)
        null = without_links(counts, terms, rng)
        order = rng.permutation(counts.n_obs)
        for method, prepare in {"scanpy": by_scanpy, "Pearson": by_residuals, "annggm": by_annggm}.items():
            cells = prepare(counts, genes)
            first, second = (top_partners(prepare(counts[order[at::2]], genes), design, 500) for at in (0, 1))
            yield {
                "data": name,
                "values": method,
                "edges": n_edges(cells, design),
                "on a null": n_edges(prepare(null, genes), design),
                "known": len(top_partners(cells, design, 500) & links),
                "in both halves": len(first & second),
            }


def _timed(n_cells, n_genes):
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-1.5, 1, n_genes)
    depths = rng.lognormal(0, 0.4, (n_cells // 1000, 1000, 1))
    counts = sparse.vstack(
        [sparse.csr_matrix(rng.poisson(each * rates), dtype="f4") for each in depths], "csr"
    )
    seconds = common.seconds(ag.pp.normalize_cells, anndata.AnnData(counts), min_share=0)
    return {"cells": n_cells, "seconds": seconds, "GB": common.peak_gb(), "U": seconds / common.unit()}


def speed():
    """2,000 genes, of whose counts a quarter are not zero. The memory includes the data and the imports."""
    for n_cells in (10_000, 100_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(_timed, n_cells, 2000).result()


def kangs_scores():
    cells = stored("kang_8donors")
    ag.pp.normalize_cells(cells, min_share=0.05)
    ag.tl.graph(cells, "~ sample + cell_type + log(size_factor)", fdr=0.05)
    ag.tl.modules(cells)
    return ag.get.module_scores(cells)


def programmes(n_runs=100):
    """Kang's donors are drawn into two arms. Then the share of the tests with p ≤ 0.05 should be 0.05."""
    scores = kangs_scores()
    donors = scores.obs["donor"].unique().tolist()
    arms = ("arm", "True", "False")
    for run in range(n_runs):
        treated = np.random.default_rng(run).permutation(donors)[:4]
        scores.obs["arm"] = scores.obs["donor"].isin(treated).astype(str)
        ag.tl.pseudobulk_de(
            scores, "cell_type", arms, sample="sample", design="~ arm + condition + (1 | donor)"
        )
        ag.tl.differential(
            scores, arms, design="~ arm + condition + cell_type", method="moderated", n_perms=9
        )
        by_sample = ag.get.pseudobulk_de_df(scores)["pval"]
        yield {
            "by sample": (by_sample <= 0.05).mean(),
            "by cell": (scores.var["diff_de_pval"] <= 0.05).mean(),
        }


def screen():
    """The similarities of Papalexi's knockouts, beside the plain correlations of their effects."""
    sums = ag.pp.pseudobulk(stored("papalexi_crisprko"), ["target", "bio_rep"])
    ag.pp.normalize_counts(sums, "~ bio_rep + target")
    ag.tl.differential(
        sums, ag.get.contrasts(sums, "target", against="non-targeting"), design="~ bio_rep + target"
    )
    similarity = ag.get.similarity_df(sums)
    plain = np.corrcoef(sums.varm["diff_effect"].T)
    kinds = {
        "the interferon pathway": similarity.index.str.match("IFNGR|JAK2|STAT1 "),
        "at most four calls": sums.varm["diff_de"].sum(axis=0) <= 4,
    }
    for name, chosen in kinds.items():
        pairs = np.triu(np.outer(chosen, chosen), 1)
        found = similarity.to_numpy()[pairs]
        row = {"knockouts": name, "count": chosen.sum(), "plain": plain[pairs].mean()}
        yield row | {"mean": found.mean(), "least": found.min(), "most": found.max()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "values": lambda: pd.DataFrame(values()).set_index(["data", "values"]),
        "speed": lambda: pd.DataFrame(speed()),
        "programmes": lambda: pd.DataFrame(programmes()).agg(["mean", "sem"]),
        "screen": lambda: pd.DataFrame(screen()),
    }
    common.report_parts(common.parser(__doc__, *parts).parse_args(), parts, "cells")
