"""Descriptions of the parameters that many public functions share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_PARAMETERS = {
    "key": ("key", "The network's key in `.uns`."),
    "key_of_graph": (
        "key",
        "The key in `.uns` of a network, or of partners. Of those, the pairs with q ≤ 0.05 are taken, "
        "unless `max_q` is given.",
    ),
    "diff_key": ("diff_key", "The test's key in `.uns`, or None to show no test."),
    "comparison": ("comparison", "One of a test's comparisons, by name. It is needed if there are several."),
    "comparison_or_all": (
        "comparison",
        "One of a test's comparisons, by name. The default is all, with their names in a column.",
    ),
    "group": ("group", "The cell type, if the test is of cell types."),
    "group_or_all": ("group", "One cell type, if the test is of cell types. The default is all."),
    "key_of_test": ("key", "The test's key in `.uns`."),
    "key_of_correp": ("key", "The correlations' key in `.uns`."),
    "key_of_modules": ("key", "The modules' key in `.uns`."),
    "key_of_partners": ("key", "The partners' key in `.uns`."),
    "key_of_rewiring": ("key", "The comparison's key in `.uns`."),
    "gene_symbols": ("gene_symbols", "A column of `.var` by which genes may be named."),
    "gene_symbols_of_two": (
        "gene_symbols",
        "The column of `.var`, in either study or both, with the symbols by which genes are matched where "
        "their names differ. The default is one with a name such as `symbol`.",
    ),
    "gene_labels": (
        "gene_symbols",
        "A column of `.var` by which genes may be named, and with which they are labelled.",
    ),
    "max_q": ("max_q", "Keep only the edges with at most this q-value, from :func:`~annggm.tl.edge_test`."),
    "genes": ("genes", "Keep only these genes, given as `among` is in :func:`~annggm.get.nearest`."),
    "isolated": ("isolated", "Whether to keep the genes that have no edge."),
    "n_jobs": (
        "n_jobs",
        "Threads. The default is scanpy's `n_jobs` if you changed it, else one for each core.",
    ),
    "client": ("client", "A `dask.distributed.Client` whose workers should do the work."),
    "copy": ("copy", "Return a changed copy, and leave `adata` alone."),
    "title": ("title", "In place of the plot's own; an empty one for none."),
    "legend_loc": (
        "legend_loc",
        '``"right margin"``, a matplotlib location, or None for no legend. ``"auto"`` goes by the room.',
    ),
    "palette": ("palette", "Colours, as a list or a dict by category; or a colour map's name."),
    "color": ("color", "A column of `.var` by which to colour the genes, in place of their calls."),
    "groupby_of_plot": (
        "groupby",
        "The column of `.obs` that groups the samples. The default is what was compared.",
    ),
    "layer_of_plot": ("layer", "A layer to draw. The default is what was tested, or else `X`."),
    "key_if_tested": ("key", "The test's key in `.uns`. The default need not exist."),
    "ax": ("ax", "Axes to draw on."),
    "show": ("show", "Show the figure. The default is to, unless `ax` is given."),
    "rng": ("rng", "A seed or generator."),
    "sets": (
        "sets",
        "The path of a GMT or GMX file or of a table; a dict of lists of genes; or a long table with "
        "`source` and `target`, as decoupler's. "
        '``"go"`` stands for :func:`~annggm.datasets.go_human`. '
        "Human sets reach the genes of another organism through their orthologues.",
    ),
    "organism": (
        "organism",
        "Human, mouse, rat, zebrafish, fly, worm or yeast. By default it is found from the IDs or symbols.",
    ),
    "gene_symbols_of_sets": (
        "gene_symbols",
        "The column of `.var` with the names that the sets use. The default is one with a name "
        "such as `symbol`, or `var_names` if those match more.",
    ),
    "min_size": ("min_size", "Sets with fewer of the genes here are left out."),
    "max_size": ("max_size", "So are those with more."),
}
_GROUPS = {
    "one_test": ["comparison", "group"],
    "any_tests": ["comparison_or_all", "group_or_all"],
    "figure": ["title", "legend_loc", "palette", "ax", "show"],
    "set_sizes": ["min_size", "max_size"],
}


def documented(function: Function) -> Function:
    """Replace each line such as ``{copy}`` in the docstring by that parameter's entry."""

    def entries(match: re.Match[str]) -> str:
        indent, placeholder = match.groups()
        parameters = (_PARAMETERS[each] for each in _GROUPS.get(placeholder, [placeholder]))
        return "\n".join(f"{indent}{name}\n{indent}    {text}" for name, text in parameters)

    if function.__doc__:  # python -OO strips it
        function.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", entries, function.__doc__)
    return function
