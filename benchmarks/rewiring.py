"""Rewiring: power and false share in simulation, beside Fisher's z; and nulls made from real data."""

import itertools
import warnings

import anndata
import common
import numpy as np
import pandas as pd
from scipy import sparse, stats

import annggm as ag

GROUPS, STIMULATION = ("group", "b", "a"), ("condition", "stim", "ctrl")


def two_groups(first, second):
    obs = pd.DataFrame({"group": ["a"] * len(first) + ["b"] * len(second)}).rename(index=str)
    return anndata.AnnData(np.vstack([first, second]), obs=obs)


def changed_pairs(n, seed, among, p=600):
    """Two groups, and the changed edges: of the `among` strongest, 20 are removed and 20 flipped."""
    rng, first = np.random.default_rng(seed), ag.sim.precision(p, 4, rng=seed).toarray()
    first /= np.sqrt(np.outer(first.diagonal(), first.diagonal()))
    edges = np.argwhere(np.triu(first, 1))
    rows, columns = rng.permutation(edges[np.argsort(-np.abs(first[tuple(edges.T)]))[:among]])[:40].T
    second = first.copy()
    second[rows, columns] = second[columns, rows] = first[rows, columns] * np.repeat([0, -1], 20)
    lift = max(0, 0.02 - np.linalg.eigvalsh(second)[0]) * np.eye(p)
    groups = [ag.sim.sample(each + lift, n, rng=rng).X for each in (first, second)]
    return two_groups(*groups), set(zip(rows, columns, strict=True))


def called(adata, contrast=GROUPS, design="~ group", **options):
    ag.tl.graph(adata, design)
    ag.tl.rewiring(adata, contrast, **options)
    upper = sparse.triu(adata.varp["rewiring_qval"]).tocoo()
    return set(zip(upper.row[upper.data <= 0.1], upper.col[upper.data <= 0.1], strict=True))


def fisher_z(adata):
    rows, columns = np.triu_indices(adata.n_vars, 1)
    parts = [adata.X[adata.obs["group"] == level] for level in "ab"]
    z = [np.arctanh(np.corrcoef(part.T)[rows, columns]) for part in parts]
    error = np.sqrt(sum(1 / (len(part) - 3) for part in parts))
    keep = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z[0] - z[1]) / error)) <= 0.1
    return set(zip(rows[keep], columns[keep], strict=True))


def power():
    for (edges, among), n in itertools.product({"strong": 100, "any": None}.items(), (100, 300)):
        for seed in range(10):
            adata, truth = changed_pairs(n, seed, among)
            for name, found in {"annggm": called(adata), "Fisher's z, BH": fisher_z(adata)}.items():
                yield {
                    "edges": edges,
                    "n": n,
                    "method": name,
                    "found": len(found & truth),
                    "others": len(found - truth),
                    "false share": len(found - truth) / max(len(found), 1),
                }


def null_studies(rng, arrays, cells):
    """Each study without a change of edges, and how to test it."""
    for size in (28, 10):
        yield f"arrays, {size} v {57 - size}", two_groups(*np.split(rng.permutation(arrays), [size])), {}
    first, second = np.split(rng.permutation(arrays), [28])
    yield (
        "arrays, other means and variances",
        two_groups(first, second * rng.lognormal(0, 0.5, 2000) + rng.normal(size=2000)),
        {},
    )
    conditions = rng.permutation(ag.datasets.ecoli(n_genes=1000).X)[:120]
    yield "cultures, 40 v 80", two_groups(*np.split(conditions, [40])), {}
    if cells is not None:
        options = {"design": "~ sample + log_depth", "sample": "sample"}
        yield (
            "null cells",
            common.null_cells(cells, rng, "sample"),
            options | {"contrast": STIMULATION, "block": "donor"},
        )
        control = cells[cells.obs["condition"] == "ctrl"].copy()
        control.obs["group"] = np.where(
            control.obs["donor"].isin(rng.permutation(control.obs["donor"].unique().tolist())[:4]), "a", "b"
        )
        yield "random sets of donors", control, options


def nulls(repeats):
    arrays = ag.datasets.bladder(n_genes=2000).X
    cells = common.monocytes() if (common.DATA / common.KANG).exists() else None
    for seed in range(repeats):
        for name, adata, options in null_studies(np.random.default_rng(seed), arrays, cells):
            for kind in ("partial", "marginal"):
                count = len(called(adata, kind=kind, rng=seed, **options))
                genes, overall = (adata.var["rewiring_qval"] <= 0.1).sum(), adata.uns["rewiring"]["pval"]
                yield {
                    "data": name,
                    "kind": kind,
                    "no pair": count == 0,
                    "pairs": count,
                    "no gene": genes == 0,
                    "p <= 0.05": overall <= 0.05,
                }


def loose_genes():
    """40 genes of real data lose their correlations in one group."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        first, second = np.split(rng.permutation(ag.datasets.ecoli(n_genes=2000).X)[:96], 2)
        second[:, ::50] = rng.permuted(second[:, ::50], axis=0)
        for kind in ("partial", "marginal"):
            called(adata := two_groups(first, second), kind=kind)
            hits = (adata.var["rewiring_qval"] <= 0.1).to_numpy()
            yield {"kind": kind, "found": hits[::50].sum(), "others": hits.sum() - hits[::50].sum()}


def breast():
    """Tumours with and without the oestrogen receptor, and the same with the labels shuffled."""
    adata = common.cohort("breast_er")
    adata = adata[:, np.sort(np.argsort(-adata.X.var(axis=0))[:1000])].copy()
    real_labels = adata.obs["er"].to_numpy()
    for seed in range(21):
        adata.obs["er"] = np.random.default_rng(seed).permutation(real_labels) if seed else real_labels
        count = len(called(adata, ("er", "ER+", "ER-"), "~ er"))
        if not seed:
            print(ag.get.rewiring_df(adata).head(max(count, 10)).round(2).to_string())
        yield {"labels": "shuffled" if seed else "real", "pairs": count, "any pair": count > 0}


def main():
    parser = common.parser(__doc__, "power", "nulls", "genes", "breast")
    parser.add_argument("--repeats", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if common.wanted(args, "power"):
        common.report(
            pd.DataFrame(power()).groupby(["edges", "n", "method"]).mean(), "rewiring_power", args.out
        )
    if common.wanted(args, "genes"):
        common.report(pd.DataFrame(loose_genes()).groupby("kind").mean(), "rewiring_genes", args.out)
    if common.wanted(args, "breast"):
        common.report(pd.DataFrame(breast()).groupby("labels").mean(), "rewiring_breast", args.out)
    if common.wanted(args, "nulls"):
        common.report(
            pd.DataFrame(nulls(args.repeats)).groupby(["data", "kind"]).mean(), "rewiring_nulls", args.out
        )


if __name__ == "__main__":
    main()
