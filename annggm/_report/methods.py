"""A methods paragraph, with the settings, versions and citations."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
from anndata import AnnData

_REFERENCES = {
    "Benjamini and Hochberg 1995": "J R Stat Soc B 57:289",
    "Blondel et al. 2008": "J Stat Mech P10008",
    "Kiiveri 2011": "BMC Bioinformatics 12:42",
    "Law et al. 2014": "Genome Biol 15:R29",
    "Robinson and Oshlack 2010": "Genome Biol 11:R25",
    "Smyth 2004": "Stat Appl Genet Mol Biol 3:3",
    "Zhu, Li and Li 2007": "Bioinformatics 23:2298",
}


def _design(params: Mapping[str, Any]) -> str:
    return f"the design {params['design']}" if params.get("design") else "a given design matrix"


def _network(stored: Mapping[str, Any]) -> str:
    params = stored["params"]
    if params["graph"] == "given":
        text = (
            "A Gaussian graphical model (Kiiveri 2011) on a given graph was fitted to the residuals of "
            f"{_design(params)}."
        )
    else:
        text = (
            "A Gaussian graphical model (Kiiveri 2011) was selected from the residuals of "
            f"{_design(params)}, by {params['method']} regression (kmax = {params['kmax']}) "
            "with a modified BIC."
        )
    if "edge_test" in stored:
        text += " Edges were given q-values by competition with permuted decoy genes"
        text += f", and kept at q ≤ {params['fdr']:g}." if "fdr" in params else "."
    if "estimator" in params:
        how = "maximum likelihood" if params["estimator"] == "mle" else "regression on the neighbours"
        text += f" The precision matrix was estimated by {how}."
    return text


def _differential(stored: Mapping[str, Any]) -> str:
    params = stored["params"]
    if params.get("test") == "moderated":
        trend = ", with a mean–variance trend (Law et al. 2014)" * bool(params["trend"])
        how = f"moderated {'F' if np.isnan(stored['effect_scale']) else 't'} tests (Smyth 2004){trend}"
    else:
        how = f"{params['n_perms']:,} Freedman–Lane permutations (Kiiveri 2011)"
    text = f"The contrast {params['contrast']} was tested under {_design(params)} by {how}"
    text += f", within the levels of {params['block']}." if "block" in params else "."
    if "variance_by" in params:
        text += f" Samples were weighted by the variance of their level of {params['variance_by']}."
    if "reference_overlap" in stored:
        text += (
            f" Differential connection used a reference network of {stored['reference_overlap']['shared']:,} "
            "shared genes."
        )
    elif params["n_refits"]:
        text += (
            f" Differential connection was calibrated on {params['n_refits']:,} permuted refits of the "
            "network."
        )
    if params["correction"] == "fdr_bh":
        return f"{text} Genes were called at an FDR of {params['alpha']:g} (Benjamini and Hochberg 1995)."
    return f"{text} The threshold allowed {params['max_false']:g} expected false calls."


def _modules(stored: Mapping[str, Any]) -> str:
    params = stored["params"]
    return (
        f"Modules of at least {params['min_size']} genes were found as communities of the network (Blondel "
        f"et al. 2008) at resolution {params['resolution']:g}, and refined by correlation with their mean "
        "profiles."
    )


def _rewiring(stored: Mapping[str, Any]) -> str:
    params = stored["params"]
    return (
        f"All pairs' {params['kind']} correlations were compared between the levels of {params['groupby']}, "
        f"with an FDR of {params['alpha']:g} from {params['n_perms']} permutations of whole samples."
    )


def _correp(stored: Mapping[str, Any]) -> str:
    params = stored["params"]
    text = (
        f"Correlations were estimated from {len(params['layers'])} replicates (Zhu, Li and Li 2007; "
        f"estimator: {params['estimator']})."
    )
    for step, name in (("test", "Test"), ("ci", "Intervals")):
        if step in stored:
            text += f" {name}: {stored[step].get('method', 'bootstrap')}."
    return text


_SENTENCES = {
    "network": _network,
    "differential": _differential,
    "modules": _modules,
    "rewiring": _rewiring,
    "correp": _correp,
}


def methods(adata: AnnData, keys: Mapping[str, str]) -> dict[str, Any]:
    """The paragraph, what it cites, and every stored setting."""
    parts = [write(adata.uns[keys[kind]]) for kind, write in _SENTENCES.items() if kind in keys]
    if "norm_factor" in adata.obs:
        parts.insert(
            0, "Counts were filtered, scaled by TMM (Robinson and Oshlack 2010) and taken as log2 CPM."
        )
    if "n_cells" in adata.obs:
        parts.insert(0, "The counts of each sample's cells were summed.")
    packages = ", ".join(f"{name} {version(name)}" for name in ("annggm", "anndata", "numpy", "scipy"))
    text = " ".join(
        [*parts, f"The report was written with {packages} and Python {platform.python_version()}."]
    )
    return {
        "text": text,
        "references": [f"{name}, {where}" for name, where in _REFERENCES.items() if name in text],
        "settings": {
            key: ", ".join(f"{name} = {value}" for name, value in adata.uns[key]["params"].items())
            for key in keys.values()
        },
    }
