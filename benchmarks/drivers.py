"""Drivers: known perturbations, false calls on real data, and time, beside other rankings."""

import json
import subprocess
import sys
import warnings

import anndata
import cases
import common
import numpy as np
import pandas as pd
from scipy import stats

import annggm as ag

GROUPS = ("group", "b", "a")


def labelled(values, in_b, var=None, **obs):
    obs = pd.DataFrame({"group": np.where(in_b, "b", "a"), **obs}).rename(index="study_{}".format)
    return anndata.AnnData(np.array(values, float), obs=obs, var=var)


def driver_scores(study, **options):
    ag.tl.drivers(study, GROUPS, **options)
    return study.var["drivers_score"].to_numpy()


def z_scores(shifts, cohort):
    return shifts / np.maximum(cohort.std(axis=0), 1e-9)


def beyond_components(shifts, cohort, count):
    """The z-scores of what the cohort's first principal components leave."""
    sd = np.maximum(cohort.std(axis=0), 1e-9)
    scaled = (cohort - cohort.mean(axis=0)) / sd
    axes = np.linalg.svd(scaled, full_matrices=False).Vh[:count]
    return z_scores(shifts / sd - shifts / sd @ axes.T @ axes, scaled - scaled @ axes.T @ axes)


def simple_rankings(shifts, cohort):
    by_components = {
        f"{count} components": beyond_components(shifts, cohort, count) for count in (10, 30, 100)
    }
    return {"z-score": z_scores(shifts, cohort), **by_components}


def ranks(rankings, targets):
    """The best rank of any target, in each ranking."""
    sizes = {name: np.nan_to_num(np.abs(scores)) for name, scores in rankings.items()}
    return {name: 1 + (each > each[targets].max()).sum() for name, each in sizes.items()}


def tally(rows):
    table = pd.DataFrame(rows)
    counts = {"first": (table == 1).sum(), "top 10": (table <= 10).sum(), "of": len(table)}
    return pd.DataFrame(counts | {"median rank": table.median(), "worst": table.max()})


def dream5_studies():
    """Each perturbed condition, after all conditions that share no target with it; and its targets."""
    adata = anndata.read_h5ad(common.DATA / "dream5_ecoli.h5ad")
    targets = [set(text.split(";")) - {""} for text in adata.obs["target"].astype(str)]
    for row, own in enumerate(targets):
        if adata.var_names.isin(own).any():
            controls = [at for at, other in enumerate(targets) if not other & own]
            yield adata.X[[*controls, row]].astype(float), adata.var_names.isin(own)


def dream5():
    for values, targets in dream5_studies():
        study = labelled(values, np.arange(len(values)) == len(values) - 1)
        rankings = {"drivers": driver_scores(study, n_perms=5)}
        ag.tl.graph(study, "~ group")
        ag.tl.precision(study, method="regression")
        ag.tl.differential(study, GROUPS, method="permutation", n_perms=5, n_refits=0)
        rankings["DC"] = study.var["diff_dc_score"].to_numpy()
        yield ranks(rankings | simple_rankings(values[-1] - values[:-1].mean(axis=0), values[:-1]), targets)


def cohort_sizes():
    rng = np.random.default_rng(0)
    for values, targets in dream5_studies():
        rankings = {}
        for size in (11, 20, 40, 80):
            controls = rng.permutation(values[:-1])[:size]
            study = labelled(np.vstack([controls, values[-1]]), np.arange(size + 1) == size)
            rankings[f"drivers, {size} controls"] = driver_scores(study, n_perms=5)
            rankings[f"z-score, {size} controls"] = z_scores(values[-1] - controls.mean(axis=0), controls)
        yield ranks(rankings, targets)


def precise():
    """The pairs in knockouts.csv are model-labelled from PRECISE's strain names (Sastry et al. 2019)."""
    everything = ag.datasets.ecoli()
    for project, rows in pd.read_csv(common.ROOT / "benchmarks/knockouts.csv").groupby("project"):
        own = everything.obs["project"] == project
        reference = ag.tl.graph(everything[~own], copy=True)
        for row in rows.itertuples():
            pair = everything[own & everything.obs["condition"].isin([row.control, row.condition])]
            study = labelled(pair.X, pair.obs["condition"] == row.condition, everything.var)
            rankings = {"drivers": driver_scores(study, reference=reference)}
            ag.tl.differential(study, GROUPS, design="~ group", reference=reference, log_base=2)
            rankings["DC"] = study.var["diff_dc_score"].to_numpy()
            rankings |= simple_rankings(study.var["diff_effect"].to_numpy(), reference.X.astype(float))
            yield ranks(rankings, everything.var_names == row.deleted)


def against_the_rest(adata, groups):
    """`groups` has, for each gene, the samples in which it was perturbed."""
    values = np.array(adata.X, float)
    for gene, in_b in groups.items():
        rankings = {
            "drivers": driver_scores(labelled(values, in_b), n_perms=5),
            # It orders the genes as the t test does, and allows a group of one.
            "t test": stats.pearsonr(values, in_b[:, None].astype(float), axis=0).statistic,
        }
        yield pd.Series(ranks(rankings, adata.var_names == gene), name=gene)


def knock_downs():
    wells = anndata.read_h5ad(common.DATA / "l1000_shrna.h5ad")
    targets = wells.obs["target"].astype(str).to_numpy()
    return against_the_rest(wells, {gene: targets == gene for gene in sorted(set(targets) - {""})})


def mutations(fewest=15):
    tumours = anndata.read_h5ad(common.DATA / "tcga_breast_mut.h5ad")
    mutated = tumours.obs.filter(like="mut_").rename(columns=lambda name: name.removeprefix("mut_"))
    common_ones = {gene: flags.to_numpy() for gene, flags in mutated.items() if flags.sum() >= fewest}
    return against_the_rest(tumours, common_ones)


def with_dc(study, design="~ group", contrast=GROUPS, **of_graph):
    ag.tl.graph(study, design, **of_graph)
    ag.tl.precision(study, method="regression")
    ag.tl.differential(study, contrast, n_perms=3000, n_refits=10)
    return study


def breast():
    adata = anndata.read_h5ad(common.DATA / "breast_er.h5ad")
    ag.tl.drivers(with_dc(adata, "~ er", ("er", "ER+", "ER-")), ("er", "ER+", "ER-"))
    print(ag.get.drivers_df(adata).head(10).to_string())
    columns = {"DE": "diff_de", "DC": "diff_dc", "drivers": "drivers"}
    for name, prefix in columns.items():
        rank = ranks({name: adata.var[f"{prefix}_score"].to_numpy()}, adata.var_names == "ESR1")[name]
        calls = adata.var["drivers_called" if name == "drivers" else prefix].sum()
        yield {"test": name, "rank of ESR1": rank, "calls": calls}


def real_cohorts():
    """Cancer arrays; and log counts from two laboratories, on a third of their shared genes."""
    arrays = ag.datasets.bladder(n_genes=3000)
    counts = {}
    for name in ("pickrell", "montgomery"):
        counts[name] = ag.pp.normalize_counts(
            anndata.read_h5ad(common.DATA / f"{name}.h5ad"), copy=True
        ).to_df()
    genes = counts["pickrell"].columns.intersection(counts["montgomery"].columns)[::3]
    cohorts = {name: values[genes].to_numpy() for name, values in counts.items()}
    return {"arrays": arrays.X[arrays.obs["cancer"] == "Cancer"].astype(float)} | cohorts


def null_studies(values, other_laboratory, rng):
    """Each study's name, data and options."""
    values = rng.permutation(values)[: len(values) // 2 * 2]
    rows = np.arange(len(values))
    for name, size in {"equal groups": len(rows) // 2, "5 v the rest": 5, "1 v the rest": 1}.items():
        yield name, labelled(values, rows < size), {}
    shared = np.repeat(rng.permutation(values)[::2], 2, axis=0)
    pairs = labelled((values + shared) / 2, rows % 2, pair=(rows // 2).astype(str))
    yield "pairs", pairs, {"design": "~ pair + group", "block": "pair"}
    age = rows % 2 + rng.normal(size=rows.size)
    aged = values + np.outer(age, values.std(axis=0) * rng.normal(size=values.shape[1]))
    yield "a covariate", labelled(aged, rows % 2, age=age), {"design": "~ age + group"}
    small = labelled(values[:6], rows[:6] < 3)
    yield "3 v 3, same laboratory", small, {"reference": anndata.AnnData(values[6:])}
    if other_laboratory is not None:
        yield "3 v 3, other laboratory", small, {"reference": anndata.AnnData(other_laboratory)}


def null_calls(runs=40):
    cohorts = real_cohorts()
    others = {"pickrell": cohorts["montgomery"], "montgomery": cohorts["pickrell"]}
    for data, values in cohorts.items():
        for run in range(runs):
            for name, study, options in null_studies(values, others.get(data), np.random.default_rng(run)):
                ag.tl.drivers(study, GROUPS, rng=run, n_perms=50, **options)
                yield {"labels": name, "data": data, "calls": study.var["drivers_called"].sum()}


def calls_beside(study, changed):
    """Each test's calls among the genes that did not change on their own, and its share of those that did."""
    ag.tl.graph(study, "~ group")
    ag.tl.precision(study, method="regression")
    for empirical_null in (True, False):
        ag.tl.drivers(study, GROUPS, n_perms=50, empirical_null=empirical_null)
        ag.tl.differential(study, GROUPS, n_perms=3000, n_refits=10, empirical_null=empirical_null)
        row = {"empirical null": empirical_null}
        for name, column in {"drivers": "drivers_called", "DC": "diff_dc", "DE": "diff_de"}.items():
            called = study.var[column]
            row |= {f"{name}, others": called[~changed].sum(), f"{name}, found": called[changed].mean()}
        yield row


def changing_studies(values, rng):
    """Each one's name, data and the genes that change on their own."""
    n, p = values.shape
    gene = rng.integers(p)
    cause = values[:, gene] / values[:, gene].std() + 0.5 * rng.normal(size=n)
    yield "labels from one gene", labelled(values, cause > np.median(cause)), np.arange(p) == gene
    in_b = rng.permutation(n) % 2 == 1
    yield "shuffled labels", labelled(values, in_b), np.zeros(p, bool)
    for count in (10, 50, 400):
        changed = rng.permutation(p) < count
        shifts = 1.5 * values.std(axis=0) * changed * rng.choice([-1, 1], p)
        yield f"{count:3} genes shift by 1.5 SD", labelled(values + np.outer(in_b, shifts), in_b), changed


def leaks(runs=20):
    cohorts = {
        "arrays": ag.datasets.bladder(n_genes=3000).X.astype(float),
        "counts": real_cohorts()["pickrell"],
    }
    for data, values in cohorts.items():
        for run in range(runs):
            for name, study, changed in changing_studies(values, np.random.default_rng(run)):
                yield from ({"study": name, "data": data} | row for row in calls_beside(study, changed))


def dependent_calls(runs=20):
    """Shuffled labels, on values that leave some directions among the samples empty."""
    for data, cohort in real_cohorts().items():
        for run in range(runs):
            rng = np.random.default_rng(run)
            values = rng.permutation(cohort)[:40]
            rows = np.arange(40)
            untested = {
                "batches of 4 centred": np.eye(10)[rows // 4],
                "batches of 10 centred": np.eye(4)[rows // 10],
                "a covariate regressed out": np.vander(rng.normal(size=40), 2),
            }
            studies = {name: values - fit @ np.linalg.lstsq(fit, values)[0] for name, fit in untested.items()}
            studies |= {f"{count} copies": np.vstack([values, values[:count]]) for count in (1, 8, 40)}
            for name, spoilt in studies.items():
                study = labelled(spoilt, np.arange(len(spoilt)) % 2)
                ag.tl.drivers(study, GROUPS, rng=run, n_perms=50)
                yield {"values": name, "data": data, "calls": study.var["drivers_called"].sum()}


def least_eigenvalues():
    """The smallest of the samples' Gram matrix, over its median and over that of independent genes."""
    for name in ("bladder", "smoking", "pickrell", "montgomery", "breast_er", "dream5_ecoli", "l1000_shrna"):
        values = np.array(common.cohort(name).X, float)
        scores = (values - values.mean(axis=0)) / values.std(axis=0)
        eigenvalues = np.linalg.eigvalsh(scores @ scores.T)[1:]
        by_chance = (1 - np.sqrt(eigenvalues.size / values.shape[1])) ** 2
        yield {"data": name, "share": eigenvalues[0] / np.median(eigenvalues) / by_chance}


def timed(case):
    adata = ag.datasets.bladder() if case == "bladder" else cases.independent_runs(100, 200_000)
    contrast = cases.CANCER if case == "bladder" else GROUPS
    ag.tl.drivers(adata[:, :50].copy(), contrast)  # leaves the imports out
    seconds = common.seconds(ag.tl.drivers, adata, contrast)
    return {"seconds": seconds, "peak GB": common.peak_gb(), "U": seconds / common.unit()}


def times():
    """Each in a process of its own, so that the peak memory is its own."""
    return {
        case: json.loads(subprocess.check_output([sys.executable, __file__, "--case", case]))
        for case in ("bladder", "wide")
    }


def main():
    parts = {
        "dream5": lambda: tally(dream5()),
        "sizes": lambda: tally(cohort_sizes()),
        "precise": lambda: tally(precise()),
        "l1000": lambda: tally(knock_downs()),
        "mutations": lambda: list(mutations()),
        "breast": lambda: list(breast()),
        "nulls": lambda: pd.DataFrame(null_calls()).groupby(["labels", "data"])["calls"].agg(["mean", "sem"]),
        "leaks": lambda: pd.DataFrame(leaks()).groupby(["study", "data", "empirical null"]).mean(),
        "dependent": lambda: pd.DataFrame(dependent_calls()).pivot_table("calls", "values", "data"),
        "eigenvalues": lambda: list(least_eigenvalues()),
        "time": times,
    }
    parser = common.parser(__doc__, *parts)
    parser.add_argument("--case", help="time only this, and print the result")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.case:
        print(json.dumps(timed(args.case)))
        return
    common.report_parts(args, parts, "drivers")


if __name__ == "__main__":
    main()
