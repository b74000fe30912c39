"""Partners beside the graph, Pearson's correlation and mutual rank: what recurs, and what is known."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import anndata
import common
import defaults
import existence
import numpy as np
import pandas as pd
import studies
from scipy import sparse, stats

import annggm as ag

FDR = 0.05


def most_variable(adata, count):
    return adata[:, np.sort(np.argsort(-np.asarray(adata.X).var(axis=0))[:count])].copy()


def top_pairs(adata, count, design="~ 1"):
    """Each method's strongest pairs, as sets of two names."""
    adata = adata.copy()
    ag.tl.partners(adata, design)
    ag.tl.graph(adata, design)
    ag.tl.precision(adata, method="auto")
    covariates = adata.uns["ggm"]["design"]["matrix"]
    values = adata.to_df().to_numpy(float)
    pearson = np.nan_to_num(np.corrcoef((values - covariates @ np.linalg.lstsq(covariates, values)[0]).T))
    ranks = stats.rankdata(-pearson, axis=1)
    scores = {
        "graph": abs(adata.varp["ggm_partial_corr"]).toarray(),
        "Pearson": pearson,
        "mutual rank": -ranks * ranks.T,
        "partners": adata.varp["partners_corr"].toarray(),
    }
    rows, columns = np.triu_indices(adata.n_vars, 1)
    names = adata.var_names.to_numpy()
    tops = {
        method: np.argsort(-score[rows, columns], kind="stable")[:count] for method, score in scores.items()
    }
    return {
        method: set(map(frozenset, zip(names[rows[top]], names[columns[top]], strict=True)))
        for method, top in tops.items()
    }


def two_laboratories():
    pickrell, montgomery = common.cohort("pickrell"), common.cohort("montgomery")
    pickrell = most_variable(pickrell[:, pickrell.var_names.intersection(montgomery.var_names)], 3000)
    return pickrell, montgomery[:, pickrell.var_names].copy()


def prostate():
    return most_variable(ag.pp.normalize_counts(defaults.stored("tcga_prostate_counts"), copy=True), 3000)


def monocytes():
    cells, design = existence.logged_cells("kang_ctrl_12k", "sample_id")
    ag.pp.annotate_genes(cells)
    cells.var_names = cells.var["symbol"].astype(str).to_numpy()
    cells = cells[cells.obs["cluster_id"].str.contains("CD14"), ~cells.var_names.duplicated()]
    return cells[:, (cells.X > 0).sum(axis=0) >= 20].copy(), design


def halves(adata):
    order = np.random.default_rng(0).permutation(adata.n_obs)
    return adata[order[::2]].copy(), adata[order[1::2]].copy()


def recurring():
    """Of the top 500 pairs, those that two sets of samples share."""
    cells, design = monocytes()
    cohorts = {
        "Pickrell and Montgomery": (two_laboratories(), "~ 1"),
        "halves of the prostate tumours": (halves(prostate()), "~ 1"),
        "halves of the breast tumours": (halves(common.cohort("breast_er")), "~ 1"),
        "halves of the monocytes": (halves(cells), design),
    }
    for name, (both, design) in cohorts.items():
        first, second = (top_pairs(adata, 500, design) for adata in both)
        yield {"data": name} | {method: len(first[method] & second[method]) for method in first}


def known():
    """Known pairs among the top 2,000. Ribosomal genes are left out, since they would be most of them."""
    table = pd.read_csv(common.DATA / "human_links.csv.gz")
    is_ribosomal = table[["gene_a", "gene_b"]].apply(lambda names: names.str.match(r"M?RP[LS]")).any(axis=1)
    links = set(map(frozenset, table.loc[~is_ribosomal, ["gene_a", "gene_b"]].to_numpy()))
    human = {
        "prostate tumours": (prostate(), "~ 1"),
        "breast tumours": (common.cohort("breast_er"), "~ 1"),
        "monocytes": monocytes(),
    }
    for name, (adata, design) in human.items():
        tops = top_pairs(adata, 2000, design)
        yield {"data": name} | {method: len(top & links) for method, top in tops.items()}
    cultures = ag.datasets.ecoli()
    operons = cultures.var["operon"].dropna()
    links = {
        frozenset((a, b)) for genes in operons.groupby(operons).groups.values() for a in genes for b in genes
    }
    yield {"data": "operons"} | {
        method: len(top & links) for method, top in top_pairs(cultures, 2000).items()
    }


def replication():
    """What is found in Pickrell's cell lines and passes in Montgomery's, also with their genes shuffled."""
    pickrell, montgomery = two_laboratories()
    shuffled = montgomery.copy()
    shuffled.X = np.random.default_rng(0).permuted(shuffled.X, axis=0)
    ag.tl.partners(pickrell)
    ag.tl.graph(pickrell)
    ag.tl.graph(pickrell, fdr=FDR, key_added="tested")
    ag.tl.graph(pickrell, direct=True, key_added="direct")
    ag.tl.modules(pickrell)
    ag.tl.modules(pickrell, merge=0.5, key_added="broad")
    at_random = sparse.random(pickrell.n_vars, pickrell.n_vars, 2e-4, random_state=0)
    ag.tl.precision(pickrell, graph=at_random, key="random")
    for key in ("partners", "ggm", "tested", "direct", "random", "modules", "broad"):
        real, null = (
            ag.get.replication_df(pickrell, other, key=key)["qval"] for other in (montgomery, shuffled)
        )
        yield {"key": key, "found": len(real), "hold": (real <= FDR).mean(), "shuffled": (null <= FDR).mean()}


def passing(adata, design="~ 1"):
    ag.tl.partners(adata, design)
    return sparse.triu(adata.varp["partners_qval"]).tocoo()


def false_share(adata, is_null, design="~ 1"):
    pairs = passing(adata, design)
    is_false = (is_null[pairs.row] | is_null[pairs.col])[pairs.data <= FDR]
    return {"pairs": is_false.size, "false share": is_false.sum() / max(is_false.size, 1)}


def error_rates(n_runs=10):
    """Half of the genes, or all, are made independent. With covariates, each keeps its fit."""
    rng = np.random.default_rng(0)
    bladder = ag.datasets.bladder(n_genes=2000)
    pools = [
        *(("bladder", bladder, n, "~ 1") for n in (6, 9, 12, 20, 57)),
        ("bladder", bladder, 57, "~ batch + cancer"),
        *(("E. coli", ag.datasets.ecoli(n_genes=2000), n, "~ 1") for n in (10, 30, 100)),
        ("Pickrell", two_laboratories()[0], 69, "~ sex"),
        ("prostate", prostate(), 371, "~ erg"),
        ("breast", common.cohort("breast_er"), 500, "~ er"),
        ("breast, 200 genes", common.cohort("breast_er")[:, :200], 500, "~ er"),
    ]
    rows = []
    for name, pool, n, design in pools:
        for share in (0.5, 1) * n_runs:
            adata = pool[rng.choice(pool.n_obs, n, replace=False)].copy()
            covariates = ag.tl.graph(adata, design, kmax=0, copy=True).uns["ggm"]["design"]["matrix"]
            fitted = covariates @ np.linalg.lstsq(covariates, adata.X)[0]
            is_null = rng.random(adata.n_vars) < share
            adata.X = np.where(is_null, fitted + rng.permuted(adata.X - fitted, axis=0), adata.X)
            about = {"data": name, "n": n, "design": design, "shuffled": share}
            rows.append(about | false_share(adata, is_null, design))
    for name, cells in (
        ("monocytes", common.monocytes()),
        ("middling", common.monocytes(1200, middling=True)),
    ):
        for share in (0.5, 1) * n_runs:
            adata = common.null_cells(cells, rng, within="sample")
            is_null = rng.random(adata.n_vars) < share
            adata.X = np.where(is_null, adata.X, cells.X.toarray())
            design = "~ sample + log_depth"
            about = {"data": name, "n": cells.n_obs, "design": design, "shuffled": share}
            rows.append(about | false_share(adata, is_null, design))
    return pd.DataFrame(rows).groupby(["data", "n", "design", "shuffled"], sort=False).mean()


def unnamed_donors(n_runs=5):
    """Each gene keeps its own likeness within donors, but has them and their samples in its own order."""
    rng = np.random.default_rng(0)
    patients = most_variable(ag.pp.normalize_counts(defaults.stored("shock_repeated"), copy=True), 3000)
    cultures = ag.datasets.ecoli(n_genes=2000)
    cultures = cultures[cultures.obs.groupby("condition", observed=True).transform("size") == 2]
    for name, adata, donor in (("shock", patients, "patient"), ("E. coli", cultures, "condition")):
        by_donor = np.asarray(adata.X)[
            np.array(list(adata.obs.groupby(donor, observed=True).indices.values()))
        ]
        found = []
        for _ in range(n_runs):
            donors = np.argsort(rng.random((len(by_donor), 1, adata.n_vars)), axis=0)
            values = np.take_along_axis(rng.permuted(by_donor, axis=1), donors, axis=0)
            null = anndata.AnnData(values.reshape(adata.shape))
            ag.tl.graph(null, fdr=FDR)
            found.append(
                {"edges": null.varp["ggm_graph"].nnz // 2, "partners": (passing(null).data <= FDR).sum()}
            )
        yield {"data": name, **pd.DataFrame(found).mean()}


def simulated_cells(n, p):
    """Logged counts of which a tenth are not zero, with twenty programmes of fifty genes."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-3, 1.4, p)
    bands = []
    for _ in range(n // 1000):
        levels = np.ones((1000, p))
        levels[:, :1000] = np.repeat(rng.gamma(1, 1, (1000, 20)), 50, axis=1)
        bands.append(sparse.csr_matrix(np.log1p(rng.poisson(levels * rates), dtype="f4")))
    return anndata.AnnData(sparse.vstack(bands, format="csr"))


def _timed(is_of_cells, n, p):
    warnings.simplefilter("ignore")
    adata = simulated_cells(n, p) if is_of_cells else studies.simulated(n, p)
    seconds = common.seconds(ag.tl.partners, adata)
    gigabytes = common.peak_gb()
    return {"rows": n, "genes": p, "seconds": seconds, "U": seconds / common.unit(), "GB": gigabytes}


def speed():
    """Each in a process of its own. The memory includes the data and the imports."""
    bulk = [(False, 100, 20_000), (False, 371, 14_490), (False, 100, 200_000)]
    cells = [(True, 20_000, 10_000), (True, 20_000, 2000), (True, 200_000, 2000)]
    for size in (*bulk, *cells):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(_timed, *size).result()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        each.__name__: each for each in (recurring, known, replication, error_rates, unnamed_donors, speed)
    }
    common.report_parts(common.parser(__doc__, *parts).parse_args(), parts, "partners")
