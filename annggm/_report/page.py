"""Put the report's parts into one page."""

from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from anndata import AnnData

from .._inputs.annotation import check_adata
from .._inputs.lookup import Genes, symbol_column
from .._store import slots
from .._util import options
from .._util.messages import listing
from ..io._atomic import write_together
from . import tables
from .genes import gene_data, listed_genes
from .methods import methods
from .samples import Samples
from .words import WORDS

_USUAL_KEYS = {
    "differential": "diff",
    "drivers": "drivers",
    "network": "ggm",
    "modules": "modules",
    "rewiring": "rewiring",
    "correp": "correp",
}


def write_report(
    adata: AnnData,
    path: str | Path,
    *,
    title: str = "annggm report",
    gene_symbols: str | None = None,
    keys: str | Sequence[str] = (),
) -> None:
    """Write whichever results exist as one HTML page, which works offline.

    It says what was found and how far to trust it, with the steps' warnings, and has a table of genes to
    search. It holds the samples' names and values, so send it only to those who may see them.

    Parameters
    ----------
    adata
        With any results.
    path
        The file to write or replace.
    title
        The page's heading.
    gene_symbols
        A column of `.var` with which genes are labelled. The default is one with a name such as `symbol`.
    keys
        The results to show, where `.uns` has several of a kind. The default is each function's default key.

    See Also
    --------
    anndata.AnnData.write_h5ad : Keeps the results themselves.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, "tissue", design="~ tissue")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ag.write_report(adata, pathlib.Path(folder, "report.html"))
    """
    write_together(
        {Path(path): partial(save_report, adata, title=title, gene_symbols=gene_symbols, keys=keys)}
    )


def _chosen_keys(adata: AnnData, wanted: Sequence[str]) -> dict[str, str]:
    """The key of one result of each kind. The network is the one that the others used."""
    chosen: dict[str, str] = {}
    network_last = sorted(_USUAL_KEYS, key=lambda kind: kind == "network")
    for kind in network_last:
        present = slots.keys_of(adata, kind)
        if not present:
            continue
        used = [adata.uns[key]["params"].get("network") for key in chosen.values()]
        by_preference = (*wanted, *used, _USUAL_KEYS[kind], *present)
        chosen[kind] = next(key for key in by_preference if key in present)
        slots.record(adata, chosen[kind], kind)  # refuses a newer format
    unused = [key for key in wanted if key not in chosen.values()]
    if unused:
        raise ValueError(f"keys: {listing(unused)} is no result, or the second of its kind.")
    if not chosen:
        raise ValueError("There are no results to report. Run tl.differential, tl.graph or tl.correp first.")
    return {kind: chosen[kind] for kind in _USUAL_KEYS if kind in chosen}


def _warnings(adata: AnnData, keys: dict[str, str]) -> list[str]:
    found = [str(text) for text in adata.uns.get(slots.INPUT_WARNINGS, ())]
    for key in keys.values():
        stored = adata.uns[key]
        found += slots.stored_warnings(stored)
        changed = slots.changed_axes(adata, stored) if "fingerprint" in stored else []
        if changed:
            found.append(
                f"The {' and '.join(changed)} were subset or changed after the analysis. "
                "Counts are of what is left."
            )
    others = [key for kind in keys for key in slots.keys_of(adata, kind) if key not in keys.values()]
    if others:
        found.append(f"The results {listing(others, 20)} are not shown. Choose them with keys=.")
    return list(dict.fromkeys(found))


def _content(adata: AnnData, keys: dict[str, str], symbols: str | None) -> dict[str, Any]:
    names = Genes(adata, symbols)
    genes = listed_genes(adata, keys)
    samples = Samples.of(adata, [adata.uns[key] for key in keys.values()], genes)
    sections = {
        "modules": tables.modules(adata, keys, symbols, samples) if "modules" in keys else None,
        "rewiring": tables.rewiring(adata, keys["rewiring"], symbols) if "rewiring" in keys else None,
        "correp": tables.correp(adata, keys["correp"], symbols) if "correp" in keys else None,
    }
    data = {"samples": samples.overview(adata), "genes": gene_data(adata, keys, names, genes, samples)}
    return sections | {
        "data": data | {name: section and section["data"] for name, section in sections.items()},
        "shape": adata.shape,
        "findings": [finding for kind, key in keys.items() for finding in WORDS[kind](adata, key)],
        "warnings": _warnings(adata, keys),
        "methods": methods(adata, keys),
    }


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def save_report(
    adata: AnnData, path: Path, *, title: str, gene_symbols: str | None, keys: str | Sequence[str] = ()
) -> None:
    """Write the page straight to `path`."""
    import jinja2
    from plotly.offline import get_plotlyjs

    check_adata(adata)
    chosen = _chosen_keys(adata, options.as_list(keys))
    content = _content(adata, chosen, gene_symbols or symbol_column(adata))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    template = environment.from_string(_asset("page.html"))
    page = template.render(
        content, title=title, style=_asset("page.css"), script=_asset("page.js"), library=get_plotlyjs()
    )
    path.write_text(page, encoding="utf-8", errors="replace")
