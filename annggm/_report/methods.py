"""A methods paragraph, with the settings, versions and citations."""

import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from .._core.linear.sample_checks import N_VARIABLE
from .._inputs.lookup import SYMBOL_SOURCE, is_annotated
from .._store.differential import OVERALL_LEVEL, has_one_effect, overall_verdict
from .._util.messages import counted
from .story import Story

_REFERENCES = {
    "Benjamini and Hochberg 1995": "J R Stat Soc B 57:289",
    "Blondel et al. 2008": "J Stat Mech P10008",
    "Devlin and Roeder 1999": "Biometrics 55:997",
    "Kiiveri 2011": "BMC Bioinformatics 12:42",
    "Knijnenburg et al. 2009": "Bioinformatics 25:i161",
    "Law et al. 2014": "Genome Biol 15:R29",
    "Liu, Lafferty and Wasserman 2009": "J Mach Learn Res 10:2295",
    "Robinson and Oshlack 2010": "Genome Biol 11:R25",
    "Smyth 2004": "Stat Appl Genet Mol Biol 3:3",
    "Wu and Smyth 2012": "Nucleic Acids Res 40:e133",
    "Zhu, Li and Li 2007": "Bioinformatics 23:2298",
}
_PREPROCESSING = {
    "pseudobulk": "The counts of each sample's cells were summed.",
    "average_replicates": "Each sample's replicates were averaged.",
    "normalize_counts": (
        "Counts were filtered, scaled by TMM (Robinson and Oshlack 2010) and taken as log2 CPM."
    ),
    "module_scores": "Each module was scored by the weighted mean of its genes' standard scores.",
    "log2": "Values were taken as log2(x + 1).",
    "logcpm": "Counts were taken as log2(CPM + 1).",
    "quantile_normalize": "Samples were quantile-normalised.",
    "nonparanormal": "Each gene's values were replaced by normal scores (Liu, Lafferty and Wasserman 2009).",
}


def _design(params: Mapping[str, Any]) -> str:
    return f"the design {params['design']}" if params.get("design") else "a given design matrix"


def _network(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    model = "A Gaussian graphical model (Kiiveri 2011)"
    if params["graph"] == "given":
        yield f"{model} on a given graph was fitted to the residuals of {_design(params)}."
    else:
        yield (
            f"{model} was selected from the residuals of {_design(params)}, "
            f"by {params['method']} regression (kmax = {params['kmax']}) with a modified BIC."
        )
    if "edge_test" in stored:
        yield from _edge_test(stored)
    if "estimator" in params:
        how = "maximum likelihood" if params["estimator"] == "mle" else "regression on the neighbours"
        yield f"The precision matrix was estimated by {how}."


def _edge_test(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    if "method" not in stored["edge_test"]:  # an earlier release's
        yield "Edges were given q-values by competition with permuted decoy genes."
    else:
        yield (
            "Each edge's correlation was tested with allowance for the genes' distributions. "
            "The q-values have all pairs of genes as their family (Benjamini and Hochberg 1995). "
            "An edge is direct if it also holds given its genes' other neighbours, "
            "and given all genes under a ridge penalty."
        )
    if "fdr" in params:
        yield f"Only {'direct ' if params.get('direct') else ''}edges with q ≤ {params['fdr']:g} were kept."


def _calls(params: Mapping[str, Any]) -> str:
    if params["correction"] == "fdr_bh":
        return f"Genes were called at an FDR of {params['alpha']:g} (Benjamini and Hochberg 1995)."
    return f"The threshold allowed {params['max_false']:g} expected false calls."


def _empirical_null(whose: str, inflation: float | None) -> Iterator[str]:
    if inflation is not None:
        yield (
            f"{whose} scores were judged against their own median (after Devlin and Roeder 1999), "
            f"which was {inflation:.2f} times that of a null."
        )


def _differential(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    if params.get("test") == "moderated":
        how = f"moderated {'t' if has_one_effect(stored) else 'F'} tests (Smyth 2004)"
        if params["trend"]:
            how += ", with a mean–variance trend (Law et al. 2014)"
    else:
        how = f"{params['n_perms']:,} Freedman–Lane permutations (Kiiveri 2011)"
    if "block" in params:
        how += f", within the levels of {params['block']}"
    yield f"The contrast {params['contrast']} was tested under {_design(params)} by {how}."
    if "direction" in params:
        yield params["direction"]
    if "variance_by" in params:
        yield f"Samples were weighted by the variance of their level of {params['variance_by']}."
    if "reference_overlap" in stored:
        n_shared = stored["reference_overlap"]["shared"]
        yield f"Differential connection used a reference network of {n_shared:,} shared genes."
    elif params["n_refits"]:
        n_refits = params["n_refits"]
        yield f"Differential connection was calibrated on {n_refits:,} permuted refits of the network."
    yield from _empirical_null("Its", stored.get("dc_inflation"))
    yield _calls(params)
    if not np.isnan(stored["pval"]) and stored.get("smallest_pval", 0) <= OVERALL_LEVEL:
        yield f"Permutations also tested whether anything differs at all ({overall_verdict(stored)})."


def _drivers(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    how = "a linear mixed model of each gene given all others"
    if "reference_samples" in stored:
        how += f", fitted together with {stored['reference_samples']:,} reference samples"
    yield (
        f"Drivers of {params['contrast']} were tested under {_design(params)} by {how}. "
        f"P-values are ranks among all genes' scores under {params['n_perms']:,} permutations of the labels, "
        "with a generalised Pareto tail beyond the largest (Knijnenburg et al. 2009)."
    )
    yield from _empirical_null("The", stored.get("inflation"))
    if stored.get("n_empty"):
        directions = counted(stored["n_empty"], "direction")
        yield f"The model left out {directions} among the samples in which no gene varied."
    yield _calls(params)


def _modules(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    yield (
        f"Modules of at least {params['min_size']} genes were found as communities of the network "
        f"(Blondel et al. 2008) at resolution {params['resolution']:g}, "
        "and refined by correlation with their mean profiles."
    )
    if "merge" in params:
        yield f"Modules were joined by average linkage while they correlated at {params['merge']:g} or more."


def _rewiring(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    permuted = (
        f"the labels of whole samples ({params['sample']})" if "sample" in params else "the rows' labels"
    )
    if "block" in params:
        permuted += f", within the levels of {params['block']}"
    yield (
        f"All pairs' {params['kind']} correlations were compared between the levels of {params['groupby']}, "
        f"with an FDR of {params['alpha']:g} from {params['n_perms']} permutations of {permuted}."
    )


def _correp(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    yield (
        f"Correlations were estimated from {len(params['layers'])} replicates "
        f"(Zhu, Li and Li 2007; estimator: {params['estimator']})."
    )
    if "test" in stored:
        yield f"Test: {stored['test']['method']}."
    if "ci" in stored:
        yield f"Intervals: {stored['ci'].get('method', 'bootstrap')}."  # format 1 knew no other


def _gene_sets(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    yield (
        f"Gene sets of {params['min_size']} to {params['max_size']} tested genes were taken from "
        f"{params['sets']}. Each set's mean z-score was compared with that of the other genes, by a t test "
        "that allows for the genes' correlation (after Wu and Smyth 2012) and for the spread of their "
        f"effects. Sets were called at an FDR of {params['alpha']:g} (Benjamini and Hochberg 1995)."
    )


def _cell_types(stored: Mapping[str, Any]) -> Iterator[str]:
    params = stored["params"]
    yield (
        f"Within each level of {params['groupby']}, the counts of each sample "
        f"({', '.join(params['sample'])}) were summed, and sums of fewer than {params['min_cells']} cells "
        f"were left out. {_PREPROCESSING['normalize_counts']}"
    )
    ways = {
        "moderated": "moderated tests with a mean–variance trend (Smyth 2004; Law et al. 2014)",
        "permutation": f"up to {params['n_perms']:,} Freedman–Lane permutations (Kiiveri 2011)",
    }
    groups = stored["groups"]
    for test, how in ways.items():
        types = [str(name) for name in groups["group"][groups["test"] == test]]
        if types:
            yield f"In {', '.join(types)}, {params['contrast']} was tested under {_design(params)} by {how}."
    if "block" in params:
        yield f"Samples were compared within the levels of {params['block']}."
    if "variance_by" in params:
        yield f"Samples were weighted by the variance of their level of {params['variance_by']}."
    yield f"{_calls(params)} That holds for each type on its own."
    if "sets" in stored:
        yield from _gene_sets(stored)


_SENTENCES = {
    "pseudobulk_de": _cell_types,
    "differential": _differential,
    "drivers": _drivers,
    "gene_sets": _gene_sets,
    "network": _network,
    "modules": _modules,
    "rewiring": _rewiring,
    "correp": _correp,
}


def _preparation(story: Story) -> Iterator[str]:
    adata = story.adata
    if story.keys.keys() != {"pseudobulk_de"}:
        yield from (_PREPROCESSING[step] for step in story.samples.steps)
        if not story.samples.steps:
            yield "The values were used as they were given."
    if is_annotated(adata) and story.symbols == "symbol":
        origins = [origin for origin in adata.var[SYMBOL_SOURCE].dropna().unique() if origin]
        yield f"Gene symbols were taken from {' and '.join(origins)}." if origins else ""


def _checks(story: Story) -> Iterator[str]:
    if story.samples.flags is not None or "pseudobulk_de" in story.keys:
        yield (
            f"Samples were checked on up to {N_VARIABLE:,} of the most variable genes, by the distance to "
            "their nearest sample and by their place between the groups' means. None was removed for that."
        )


def methods(story: Story, module_sets: str | None) -> dict[str, Any]:
    """The paragraphs, what they cite, and every stored setting. `module_sets` named the modules."""
    adata = story.adata
    by_kind = {
        kind: list(describe(adata.uns[story.keys[kind]]))
        for kind, describe in _SENTENCES.items()
        if kind in story.keys
    }
    if "network" in by_kind and not story.has_network:
        by_kind["network"] = [
            "A gene network (Kiiveri 2011) was fitted, but none of its edges was beyond chance."
        ]
    if module_sets is not None:
        by_kind["modules"].append(
            f"Each is named by the set from {module_sets} that it holds most of, "
            "if that passes a hypergeometric test among the network's genes at an FDR of 0.05."
        )
    of_network = [text for kind in ("network", "modules", "rewiring") for text in by_kind.pop(kind, [])]
    of_genes = [
        *_preparation(story),
        *(text for texts in by_kind.values() for text in texts),
        *_checks(story),
    ]
    packages = ", ".join(f"{name} {version(name)}" for name in ("annggm", "anndata", "numpy", "scipy"))
    software = [f"The report was written with {packages} and Python {platform.python_version()}."]
    paragraphs = [" ".join(texts) for texts in (of_genes, of_network, software) if texts]

    settings = {}
    for key in story.keys.values():
        settings[key] = ", ".join(f"{name} = {value}" for name, value in adata.uns[key]["params"].items())
    references = [f"{name}, {where}" for name, where in _REFERENCES.items() if name in " ".join(paragraphs)]
    return {"paragraphs": paragraphs, "references": references, "settings": settings}
