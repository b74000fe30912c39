"""What happens without each constant of rewiring, modules, edges, the chance share and the choice of test.

Each variant replaces one name in the package, and every variant sees the same data.
"""

import contextlib
import warnings
from unittest import mock

import anndata
import common
import edges
import modules
import numpy as np
import pandas as pd
import rewiring
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import annggm as ag
from annggm._core.normalize import scale
from annggm._inputs.matrix import Matrix

REWIRING = {
    "as it is": None,
    "no guard": ("inference.rewiring.GUARD", 0),
    "nothing added back": ("inference.adjustment._MOST_ADDED_BACK", 0),
    "edges not favoured": ("inference.pair_changes.edge_factor", lambda *_: 1.0),
    "no inflation": ("inference.rewiring._inflation", lambda _: 1.0),
}
MODULES = {
    "as it is": None,
    "a power of 1": ("network.modules._POWER", 1),
    "no cap on the resolution": ("network.modules._EDGES_PER_RESOLUTION", 1e-9),
    "one round": ("network.modules._ROUNDS", 1),
    "no share of the typical edge": ("network.modules._SHARE_OF_TYPICAL", 0),
    "no merging": ("network.modules._ALIKE", np.inf),
    "no parting": ("network.modules._UNLIKE", -np.inf),
    "members at p = 0.5": ("network.modules._MEMBER_LEVEL", 0.5),
    "a core of 1": ("network.modules._CORE_SIZE", 1),
    "a core at p to the power 1": ("network.modules._CORE_POWER", 1),
}
RIDGES = {f"{share:g}": ("network.direct._RIDGE", share) for share in (0.1, 0.25, 1, 1e6)}
CHANCE = {"as it is": None, "no prior": ("network.chance._PRIOR_CHOICES", 0)}
CHOICE = {
    f"{limit:g}": ("inference.scheme.NEARLY_THE_SAME", limit) for limit in (0.5, 0.8, 0.9, 0.99, 0.99999)
}


def each_of(variants):
    """Their names, each while it is in force."""
    for name, change in variants.items():
        with (
            contextlib.nullcontext() if change is None else mock.patch(f"annggm._core.{change[0]}", change[1])
        ):
            yield name


def table(rows):
    return pd.DataFrame(rows).groupby("variant", sort=False).mean()


def called_pairs(adata, **options):
    ag.tl.rewiring(adata, rewiring.GROUPS, max_pairs=200, **options)
    upper = sparse.triu(adata.varp["rewiring_qval"]).tocoo()
    called = upper.data <= 0.1
    return set(zip(upper.row[called], upper.col[called], strict=True))


def rewiring_constants():
    for seed in range(10):
        adata, truth = rewiring.changed_pairs(100, seed, among=100)
        ag.tl.graph(adata, "~ group")
        for variant in each_of(REWIRING):
            found = called_pairs(adata)
            yield {"variant": variant, "found": len(found & truth), "others": len(found - truth)}

    arrays = ag.datasets.bladder(n_genes=300).X
    for seed in range(50):
        for name, adata, design, options in unchanged_studies(arrays, np.random.default_rng(seed)):
            ag.tl.graph(adata, design)
            for variant in each_of(REWIRING):
                found = called_pairs(adata, rng=seed, **options)
                yield {
                    "variant": variant,
                    f"{name}: any pair": len(found) > 0,
                    f"{name}: any gene": (adata.var["rewiring_qval"] <= 0.1).any(),
                    f"{name}: p <= 0.05": adata.uns["rewiring"]["pval"] <= 0.05,
                }


def unchanged_studies(arrays, rng):
    """Groups that differ in their means and variances, and not in their correlations."""

    def study(values, *sizes):
        first, second, _ = np.split(rng.permutation(values), np.cumsum(sizes))
        p = values.shape[1]
        return rewiring.two_groups(first, second * rng.lognormal(0, 0.5, p) + rng.normal(size=p))

    yield "28 v 29", study(arrays, 28, 29), "~ group", {}
    yield "10 v 47, marginal", study(arrays, 10, 47), "~ group", {"kind": "marginal"}
    yield "8 v 8, independent", study(rng.normal(size=(16, 800)), 8, 8), "~ group", {}


def module_studies():
    """Each study's name and data, and how to score its labels."""
    if (common.DATA / "precise").exists():
        ecoli = ag.datasets.ecoli(n_genes=2000)
        known = modules.known_regulons(ecoli)
        yield "regulons, F", ecoli, lambda labels: modules.regulon_scores(known, labels)["F"]
    for n in (30, 300):
        adata, truth = modules.planted(n)
        yield f"planted, n = {n}", adata, lambda labels, truth=truth: adjusted_rand_score(truth, labels)
    arrays = ag.datasets.bladder(n_genes=3000).X
    for seed in range(10):
        rng = np.random.default_rng(seed)
        lone = rng.normal(size=(100, 50))
        lone[:, :8] += 2 * rng.normal(size=(100, 1))
        yield "8 of 50 genes, found", anndata.AnnData(lone), lambda labels: (labels[:8] > 0).sum()
        for n in (10, 57):
            yield f"shuffled, n = {n}", anndata.AnnData(rng.permuted(arrays, axis=0)[:n]), np.max


def module_constants():
    for name, adata, score in module_studies():
        ag.tl.graph(adata)
        for variant in each_of(MODULES):
            ag.tl.modules(adata)
            yield {"variant": variant, name: score(adata.var["modules"].cat.codes.to_numpy() + 1)}


def ridge_constants():
    for variant in each_of(RIDGES):
        found = pd.DataFrame(edges.direct_edges(edges.COHORTS[:4], ["stepwise"]))
        settings = found.groupby(["truth", "n"])[["direct", "direct, false"]].mean()
        yield {
            "variant": variant,
            "edges": settings["direct"].mean(),
            "worst": settings["direct, false"].max(),
        }


def chance_constants():
    """Independent genes, so that every edge is chance."""
    for seed in range(50):
        adata = anndata.AnnData(np.random.default_rng(seed).normal(size=(200, 200)))
        for variant in each_of(CHANCE):
            ag.tl.graph(adata, rng=seed)
            if adata.varp["ggm_graph"].nnz:
                yield {"variant": variant, "trusted": adata.uns["ggm"]["chance_share"] <= 0.2}


def choice_constants():
    """Ten of 2,000 genes shift by 8 SD, in two groups of 4 to 8 with a covariate."""
    for size in (4, 5, 6, 8):
        for seed in range(5):
            rng = np.random.default_rng(seed)
            adata = rewiring.two_groups(*rng.normal(size=(2, size, 2000)))
            adata.X[size:, :10] += 8
            adata.obs["age"] = rng.normal(size=2 * size)
            for variant in each_of(CHOICE):
                ag.tl.differential(adata, rewiring.GROUPS, design="~ age + group", log_base=2, n_perms=5000)
                yield {"variant": variant, f"{size} v {size}": adata.var["diff_de"][:10].sum()}


def real_values():
    """Real data, as they come and after the other side of a logarithm."""
    logged = {"bladder": ag.datasets.bladder().X, "E. coli": ag.datasets.ecoli().X}
    for name, values in logged.items():
        yield name, values, 2.0**values
    unlogged = {"kidney and liver": ag.datasets.kidney_liver().X}
    if common.DATA.exists():
        unlogged["smoking"] = ag.read_geo(common.DATA / "GSE994_series_matrix.txt.gz").X
        unlogged["proteins"] = ag.read_table(common.DATA / "ubilength/proteinGroups.csv.gz").X
        unlogged["blood cells"] = anndata.read_h5ad(common.DATA / common.KANG).X.toarray()
    for name, values in unlogged.items():
        yield name, np.log2(values + 1.0), values * 1.01  # so that they are not known for counts


def scale_limits():
    for name, *versions in real_values():
        for is_unlogged, values in enumerate(versions):
            survey = Matrix(anndata.AnnData(values), None, missing="keep").survey()
            yield {
                "data": name,
                "logged": not is_unlogged,
                "largest": survey.high,
                "skew": survey.skew,
                "density": survey.density,
                "judged right": scale.are_unlogged(survey) == is_unlogged,
            }


def main():
    parts = {
        "rewiring": lambda: table(rewiring_constants()).T,
        "modules": lambda: table(module_constants()),
        "ridge": lambda: table(ridge_constants()),
        "chance": lambda: table(chance_constants()),
        "choice": lambda: table(choice_constants()),
        "scale": lambda: list(scale_limits()),
    }
    args = common.parser(__doc__, *parts).parse_args()
    warnings.simplefilter("ignore", UserWarning)
    common.report_parts(args, parts, "constants")


if __name__ == "__main__":
    main()
