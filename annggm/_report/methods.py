"""A methods paragraph, with the settings, versions and citations."""

import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

from anndata import AnnData

from .._inputs.steps import steps_behind
from .._store.differential import has_one_effect

_REFERENCES = {
    "Benjamini and Hochberg 1995": "J R Stat Soc B 57:289",
    "Blondel et al. 2008": "J Stat Mech P10008",
    "Kiiveri 2011": "BMC Bioinformatics 12:42",
    "Knijnenburg et al. 2009": "Bioinformatics 25:i161",
    "Law et al. 2014": "Genome Biol 15:R29",
    "Liu, Lafferty and Wasserman 2009": "J Mach Learn Res 10:2295",
    "Robinson and Oshlack 2010": "Genome Biol 11:R25",
    "Smyth 2004": "Stat Appl Genet Mol Biol 3:3",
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
    yield _calls(params)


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


_SENTENCES = {
    "network": _network,
    "differential": _differential,
    "drivers": _drivers,
    "modules": _modules,
    "rewiring": _rewiring,
    "correp": _correp,
}


def methods(adata: AnnData, keys: Mapping[str, str]) -> dict[str, Any]:
    """The paragraph, what it cites, and every stored setting."""
    first_result = adata.uns[next(iter(keys.values()))]
    steps = steps_behind(adata, first_result["params"].get("layer"))
    sentences = [_PREPROCESSING[step.name] for step in steps]
    for kind, describe in _SENTENCES.items():
        if kind in keys:
            sentences += describe(adata.uns[keys[kind]])
    packages = ", ".join(f"{name} {version(name)}" for name in ("annggm", "anndata", "numpy", "scipy"))
    sentences.append(f"The report was written with {packages} and Python {platform.python_version()}.")

    text = " ".join(sentences)
    settings = {}
    for key in keys.values():
        settings[key] = ", ".join(f"{name} = {value}" for name, value in adata.uns[key]["params"].items())
    references = [f"{name}, {where}" for name, where in _REFERENCES.items() if name in text]
    return {"text": text, "references": references, "settings": settings}
