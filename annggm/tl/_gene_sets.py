from collections.abc import Iterator
from typing import Any

from anndata import AnnData

from .._genes.matching import checked_sizes
from .._genes.sets import Sets, read_sets
from .._genes.study_genes import StudyGenes
from .._store import slots
from .._store.gene_sets import store_gene_sets
from .._store.results import Result, Test
from .._util import options
from .._util.docs import documented
from .._util.messages import SharedWarnings, TooLittleDataError, info, keeps_warnings
from .._util.progress import progress
from ._fitted import fits_of
from ._set_testing import SetOptions, SetTester


@keeps_warnings
@documented
def gene_sets(
    adata: AnnData,
    sets: Sets,
    *,
    key: str = "diff",
    gene_symbols: str | None = None,
    organism: str | None = None,
    min_size: int = 10,
    max_size: int = 500,
    alpha: float = 0.05,
    key_added: str = "gene_sets",
    copy: bool = False,
) -> AnnData | None:
    """Test whether the genes of each set, such as a pathway, went up or down more than the other genes did.

    The genes of a pathway rise and fall together from sample to sample, so they are not independent evidence.
    This test allows for that, and for the genes' real effects being spread widely when a treatment is strong.
    It uses the design, blocks and weights of :func:`~annggm.tl.differential`.

    Parameters
    ----------
    adata
        With the results of :func:`~annggm.tl.differential`, and all the genes that it tested. Or with
        those of :func:`~annggm.tl.pseudobulk_de`, whose counts are then summed again. Every comparison and
        cell type of the result is tested.
    {sets}
    {key_of_test}
    {gene_symbols_of_sets}
    {organism}
    {set_sizes}
    alpha
        The false discovery rate at which sets are called.
    key_added
        The result's key in `.uns`, and the prefix of its other slots.
    {copy}

    Returns
    -------
    The copy if `copy=True`, else None. It writes ``.uns["gene_sets"]``, whose `table` is that of
    :func:`~annggm.get.gene_sets_df`, and the sets' genes in ``.varm["gene_sets_members"]``. Its `params` have
    the `organism` and, if the sets came through orthologues, the `orthologue_share` of the genes.

    See Also
    --------
    annggm.pl.gene_sets : Draws the best sets.
    annggm.datasets.go_human : The shipped sets.
    annggm.get.module_enrichment_df : Finds the sets in each module.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.kidney_liver()
    >>> ag.pp.annotate_genes(adata)
    >>> ag.pp.normalize_counts(adata, "~ tissue")
    >>> ag.tl.differential(adata, ("tissue", "Liver", "Kidney"), design="~ tissue")
    >>> ag.tl.gene_sets(adata, ag.datasets.go_human())
    >>> bool(ag.get.gene_sets_df(adata).loc["complement activation", "effect"] > 0)
    True
    """
    slots.check_writable(adata, key_added, "gene_sets", copy)
    alpha = options.between("alpha", alpha, 0, 1)
    result = Result.load(adata, key)
    read = read_sets(sets, StudyGenes(adata, gene_symbols, organism).is_gene)
    set_options = SetOptions(read, gene_symbols, organism, checked_sizes(min_size, max_size), alpha)
    info(f"testing gene sets from {set_options.sets.origin}")

    tests, tables, matches = [], [], []
    warnings = SharedWarnings(len({test.group for test in result.tests()}))
    work = _with_testers(result, set_options)
    for tester, test, columns in progress(work, len(result.tests()), "gene sets"):
        assert test.matrix is not None
        with warnings.of(test.group):
            test_sets = tester.test if test.group is None else tester.test_if_possible
            found = test_sets(
                test.matrix, columns, is_moderated=test.test == "moderated", voom=test.weights == "voom"
            )
        if found is not None:
            tests.append(test)
            tables.append(found.table)
            matches.append(found.matched)
    if not tests:
        raise TooLittleDataError(f"No gene set could be tested in any cell type. {warnings.first()}")
    warnings.give()

    update = slots.Update(adata, key_added)
    store_gene_sets(
        update, tests, tables, matches, set_options.params(matches) | {"gene_symbols": gene_symbols}
    )
    return update.commit(copy)


def _with_testers(result: Result, set_options: SetOptions) -> Iterator[tuple[SetTester, Test, Any]]:
    """Each test and its genes' columns. The tests of one fit share a tester."""
    for fitted, own_tests in fits_of(result):
        tester = SetTester(fitted, set_options)
        for test, columns in own_tests:
            yield tester, test, columns
