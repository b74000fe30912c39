"""Put the report's parts into one page."""

from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path

from anndata import AnnData

from .._genes.organisms import checked_organism
from .._genes.sets import GeneSets, Sets, read_sets
from .._genes.study_genes import StudyGenes
from .._util import options
from .._util.docs import documented
from ..io._atomic import write_together
from .content import page_content
from .story import Story

_NO_TITLE = "annggm report"
# Each may use what those before it define.
_SCRIPTS = (
    "text",
    "study",
    "state",
    "tables",
    "listing",
    "set_listing",
    "plots",
    "scatter",
    "chapters",
    "overview",
    "screen",
    "compare",
    "samples",
    "gene_list",
    "gene_panel",
    "drivers",
    "sets",
    "links",
    "network",
    "modules",
    "start",
)


@documented
def write_report(
    adata: AnnData,
    path: str | Path,
    *,
    title: str = _NO_TITLE,
    groupby: str | None = None,
    gene_symbols: str | None = None,
    gene_sets: "Sets | None" = None,
    organism: str | None = None,
    keys: str | Sequence[str] = (),
) -> None:
    """Write whichever results exist as one HTML page, which works offline.

    It says what was found and whether the samples are sound, and has a table of genes to search, filter and
    download. It holds the samples' names, annotation and values, so send it only to those who may see them.

    Parameters
    ----------
    adata
        With any results, among them those of :func:`~annggm.tl.pseudobulk_de`.
    path
        The file to write or replace.
    title
        The page's heading. With the default, the heading says what was compared.
    groupby
        The column of `.obs` by which samples are grouped and coloured. The default is what was compared, or
        else a column such as the condition or the cell type.
    gene_symbols
        A column of `.var` with which genes are labelled. The default is one with a name such as `symbol`.
    gene_sets
        Sets by which to name the modules, given as to :func:`~annggm.tl.gene_sets`. The default is the sets
        that were tested, if any.
    {organism}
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
    story = Story(adata, gene_symbols, options.as_list(keys), groupby, checked_organism(organism))
    sets = None
    if gene_sets is not None:
        sets = read_sets(gene_sets, StudyGenes(adata, gene_symbols, organism).is_gene)
    own_title = None if title == _NO_TITLE else title
    write_together({Path(path): partial(save_report, story, title=own_title, sets=sets)})


def _asset(name: str) -> str:
    return files(__package__).joinpath(f"assets/{name}").read_text("utf-8")


def save_report(story: Story, path: Path, *, title: str | None, sets: GeneSets | None = None) -> None:
    """Write the page straight to `path`."""
    import jinja2
    from plotly.offline import get_plotlyjs

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template("page.html").generate(
        page_content(story, sets),
        title=story.title if title is None else title,
        style=_asset("page.css"),
        script="\n".join(_asset(f"scripts/{name}.js") for name in _SCRIPTS),
        library=get_plotlyjs(),
    )
    with path.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(page)
