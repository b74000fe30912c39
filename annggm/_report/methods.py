"""A methods paragraph, with the settings, versions and citations."""

import platform
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from .._core.linear.sample_checks import N_VARIABLE
from .._genes.shipped import ORTHOLOGUES_RELEASE
from .._inputs.lookup import SYMBOL_SOURCE, is_annotated
from .._inputs.random_term import split_random_term
from .._store.differential import OVERALL_LEVEL
from .._store.gene_tables import on_one_side
from .._store.records import (
    CorrepRecord,
    ModulesRecord,
    NetworkRecord,
    PartnersRecord,
    Record,
    RewiringRecord,
)
from .._store.results import Result, StoredTest
from .._util.messages import counted
from .chapters import Chapter
from .story import Story

_REFERENCES = {
    "Bell and McCaffrey 2002": "Surv Methodol 28:169",
    "Benjamini and Hochberg 1995": "J R Stat Soc B 57:289",
    "Blondel et al. 2008": "J Stat Mech P10008",
    "Devlin and Roeder 1999": "Biometrics 55:997",
    "Kiiveri 2011": "BMC Bioinformatics 12:42",
    "Knijnenburg et al. 2009": "Bioinformatics 25:i161",
    "Law et al. 2014": "Genome Biol 15:R29",
    "Liu, Lafferty and Wasserman 2009": "J Mach Learn Res 10:2295",
    "McCarthy and Smyth 2009": "Bioinformatics 25:765",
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
    "normalize_cells": (
        "Each count was taken as the log of its posterior mean over its expected value, with size factors "
        "that weight the genes by their steadiness."
    ),
    "average_cells": "The scores of each sample's cells were averaged.",
    "module_scores": "Each module was scored by the weighted mean of its genes' standard scores.",
    "log2": "Values were taken as log2(x + 1).",
    "logcpm": "Counts were taken as log2(CPM + 1).",
    "median_normalize": "Each sample was shifted by its median log ratio, over the complete genes.",
    "remove_effects": "The least-squares effects of some terms were subtracted before the analysis.",
    "quantile_normalize": "Samples were quantile-normalised.",
    "nonparanormal": "Each gene's values were replaced by normal scores (Liu, Lafferty and Wasserman 2009).",
}
_ESTIMATORS = {
    "mle": "maximum likelihood",
    "sampler": "a constrained Gibbs sampler, which gives an approximate maximum-likelihood estimate",
    "regression": "regression on the neighbours",
}


def _design(record: Record) -> str:
    return f"the design {record.formula}" if record.formula else "a given design matrix"


def _network(record: NetworkRecord) -> Iterator[str]:
    model = "A Gaussian graphical model (Kiiveri 2011)"
    if record.is_given:
        yield f"{model} on a given graph was fitted to the residuals of {_design(record)}."
    else:
        yield (
            f"{model} was selected from the residuals of {_design(record)}, "
            f"by {record.method} regression (kmax = {record.kmax}) with a modified BIC."
        )
    if record.has_edge_test:
        yield from _edge_test(record)
    if record.estimator is not None:
        yield f"The precision matrix was estimated by {_ESTIMATORS[record.estimator]}."
    if record.shrinkage:
        yield f"For that, the correlations were shrunk towards zero by the share {record.shrinkage:.2g}."
    if record.has_failed:
        yield "The search for it did not converge, so the strengths of the edges are rough."


def _edge_test(record: NetworkRecord) -> Iterator[str]:
    if record.has_decoys:
        yield "Edges were given q-values by competition with permuted decoy genes."
    else:
        yield (
            "Each edge's correlation was tested with allowance for the genes' distributions. "
            "The q-values have all pairs of genes as their family (Benjamini and Hochberg 1995). "
            "An edge is direct if it also holds given its genes' other neighbours, "
            "and given all genes under a ridge penalty."
        )
    if record.fdr is not None:
        yield f"Only {'direct ' if record.direct else ''}edges with q ≤ {record.fdr:g} were kept."


def _partners(record: PartnersRecord) -> Iterator[str]:
    values = "normal scores of the residuals" if record.by_rank else "residuals"
    yield (
        f"Partners were found from the {values} of {_design(record)}. The samples "
        "were whitened by the covariance that all genes show, with a ridge, and the genes then correlated. "
        "The tests are one-sided, and have all pairs of genes as their family (Benjamini and Hochberg 1995)."
    )


def _calls(result: Result) -> str:
    if result.correction == "fdr_bh":
        return f"Genes were called at an FDR of {result.alpha:g} (Benjamini and Hochberg 1995)."
    return f"The threshold allowed {result.max_false:g} expected false calls."


def _weights(result: Result, tests: Sequence[StoredTest]) -> Iterator[str]:
    if any(test.weights == "voom" for test in tests):
        yield (
            "Unlike in limma, standard errors were widened where the residuals showed voom's weights to be "
            "too steep, and for genes whose effect depended on how their zero counts were logged."
        )
    if result.variance_by is not None:
        yield f"Samples were weighted by the variance of their level of {result.variance_by}."


def _empirical_null(whose: str, inflation: float | None) -> Iterator[str]:
    if inflation is not None:
        yield (
            f"{whose} scores were judged against their own median (after Devlin and Roeder 1999), "
            f"which was {inflation:.2f} times that of a null."
        )


def _how(test: StoredTest) -> str:
    """How DE was tested."""
    result = test.result
    tests = f"{'t' if test.is_signed else 'F'} tests"
    has_prior = test.prior_dof > 0 and not (result.of_modules and result.has_groups)
    if test.test == "moderated" and not has_prior:
        how = tests
    elif test.test == "moderated":
        how = f"moderated {tests} (Smyth 2004)"
        if test.weights == "voom":
            how += ", with voom's precision weights (Law et al. 2014)"
        elif result.trend:
            how += ", with a mean–variance trend (Law et al. 2014)"
    else:
        at_most = "" if test.group is None else "up to "
        how = f"{at_most}{test.n_perms:,} Freedman–Lane permutations (Kiiveri 2011)"
    if result.min_effect:
        how += f", for a change of {result.threshold} (McCarthy and Smyth 2009)"
    if result.block is not None:
        how += f", within the levels of {result.block}"
    if test.donor_correlation is not None:
        how += (
            f", by generalised least squares with a correlation of {test.donor_correlation:.2f} within "
            "donors, and with variances that are robust to that (CR2; Bell and McCaffrey 2002)"
        )
    elif split_random_term(result.formula)[1]:
        how += ", with a mean for each donor"
    return f"{test.contrast} was tested under {_design(result)} by {how}"


def _differential(test: StoredTest) -> Iterator[str]:
    result = test.result
    yield f"The contrast {_how(test)}."
    if test.direction is not None:
        yield test.direction
    yield from _weights(result, [test])
    if on_one_side(test.table).size:
        yield "No value was imputed, and genes that one side lacks entirely were listed without a test."
    if result.reference_overlap is not None:
        n_shared = result.reference_overlap["shared"]
        yield f"Differential connection used a reference network of {n_shared:,} shared genes."
    elif test.n_refits:
        yield f"Differential connection was calibrated on {test.n_refits:,} permuted refits of the network."
    yield from _empirical_null("Its", test.dc_inflation)
    yield _calls(result)
    if not np.isnan(test.pval) and test.smallest_pval <= OVERALL_LEVEL:
        yield from _overall(test)


def _overall(test: StoredTest) -> Iterator[str]:
    """One test's verdict. The adaptive test's p-value beside it would leave the reader to choose."""
    yield "Expression as a whole was tested by permutations of the statistic T (Kiiveri 2011)."
    if test.pval <= OVERALL_LEVEL:
        yield f"It differs (overall p = {test.pval:.2g})."
    else:
        yield (
            f"That shows no difference (overall p = {test.pval:.2g}), "
            "though it can miss a change in a few genes."
        )


def _drivers(test: StoredTest) -> Iterator[str]:
    result = test.result
    how = "a linear mixed model of each gene given all others"
    if result.reference_samples is not None:
        how += f", fitted together with {result.reference_samples:,} reference samples"
    yield (
        f"Drivers of {test.contrast} were tested under {_design(result)} by {how}. "
        f"P-values are ranks among all genes' scores under {test.n_perms:,} permutations of the labels, "
        "with a generalised Pareto tail beyond the largest (Knijnenburg et al. 2009)."
    )
    yield from _empirical_null("The", test.inflation)
    if test.n_empty:
        directions = counted(test.n_empty, "direction")
        yield f"The model left out {directions} among the samples in which no gene varied."
    yield _calls(result)


def _modules(record: ModulesRecord) -> Iterator[str]:
    yield (
        f"Modules of at least {record.min_size} genes were found as communities of the network "
        f"(Blondel et al. 2008) at resolution {record.resolution:g}, "
        "and refined by correlation with their mean profiles."
    )
    if record.merge is not None:
        yield f"Modules were joined by average linkage while they correlated at {record.merge:g} or more."


def _rewiring(record: RewiringRecord) -> Iterator[str]:
    permuted = (
        "the rows' labels" if record.sample is None else f"the labels of whole samples ({record.sample})"
    )
    if record.block is not None:
        permuted += f", within the levels of {record.block}"
    yield (
        f"All pairs' {record.correlations} correlations were compared between the levels of {record.factor}, "
        f"with an FDR of {record.alpha:g} from {record.n_perms} permutations of {permuted}."
    )


def _correp(record: CorrepRecord) -> Iterator[str]:
    yield (
        f"Correlations were estimated from {len(record.layers)} replicates "
        f"(Zhu, Li and Li 2007; estimator: {record.estimator})."
    )
    if record.test_method is not None:
        yield f"Test: {record.test_method}."
    if record.interval_method is not None:
        yield f"Intervals: {record.interval_method}."


def _gene_sets(result: Result) -> Iterator[str]:
    yield (
        f"Gene sets of {result.min_size} to {result.max_size} tested genes were taken from "
        f"{result.sets_origin}. Each set's mean z-score was compared with that of the other genes, by a "
        "t test that allows for the genes' correlation (after Wu and Smyth 2012) and for the spread of "
        f"their effects. Sets were called at an FDR of {result.alpha:g} (Benjamini and Hochberg 1995)."
    )
    if result.n_unmatched:
        yield f"{counted(result.n_unmatched, 'gene')} matched no set and no known name."
    if result.by_symbol:
        yield "The sets are human, and were matched to this species by equal symbols, and not by orthology."
    if result.orthologue_share is not None:
        yield (
            f"The sets are human, and were carried over to {result.organism} through the orthologues of "
            f"{ORTHOLOGUES_RELEASE} (from the HGNC's HCOP), which {result.orthologue_share:.0%} of the "
            "tested genes have. Of genes that share an orthologue, the most highly expressed was used."
        )


def _cell_types(first: StoredTest) -> Iterator[str]:
    result = first.result
    within = f"Within each level of {result.groupby}"
    sample = f"each sample ({', '.join(result.sample)})"
    too_few = f"of fewer than {result.min_cells} cells were left out"
    if result.of_modules:
        yield _PREPROCESSING["module_scores"]
        yield f"{within}, the scores of {sample} were averaged, and means {too_few}."
    else:
        yield f"{within}, the counts of {sample} were summed, and sums {too_few}."
        yield _PREPROCESSING["normalize_counts"]
    by_wording: dict[str, list[str]] = {}
    for test in result.tests(first.comparison):
        by_wording.setdefault(_how(test), []).append(str(test.group))
    yield from (f"In {', '.join(types)}, {how}." for how, types in by_wording.items())
    yield from _weights(result, result.tests(first.comparison))
    yield f"{_calls(result)} That holds for each type on its own."


def _tests(story: Story, chapter: Chapter) -> Iterator[str]:
    if chapter.test is not None:
        yield from _differential(chapter.test) if chapter.group is None else _cell_types(chapter.test)
    if chapter.drivers is not None:
        yield from _drivers(chapter.drivers)
    if chapter.sets is not None:
        yield from _gene_sets(chapter.sets.result)
    if story.n_comparisons > 1:
        yield f"This is one of {story.n_comparisons:,} comparisons, and error rates hold within each."
    if "correp" in story.records:
        yield from _correp(story.records["correp"])


def _of_network(story: Story, module_sets: str | None) -> Iterator[str]:
    records = story.records
    if story.has_network:
        yield from _network(records["network"])
    elif "network" in records:
        yield "A gene network (Kiiveri 2011) was fitted, but none of its edges was beyond chance."
    if "partners" in records:
        yield from _partners(records["partners"])
    if "modules" in records:
        yield from _modules(records["modules"])
    if module_sets is not None:
        yield (
            "Each is named by the set with the smallest p-value in a hypergeometric test among the network's "
            f"genes, if that passes at an FDR of 0.05. The sets are from {module_sets}."
        )
    if "rewiring" in records:
        yield from _rewiring(records["rewiring"])


def _preparation(story: Story) -> Iterator[str]:
    adata = story.adata
    if story.samples is not None:
        yield from (_PREPROCESSING[step] for step in story.samples.steps)
        if not story.samples.steps:
            yield "The values were used as they were given."
    if is_annotated(adata) and story.symbols == "symbol":
        origins = [origin for origin in adata.var[SYMBOL_SOURCE].dropna().unique() if origin]
        yield f"Gene symbols were taken from {' and '.join(origins)}." if origins else ""


def _checks(story: Story) -> Iterator[str]:
    if story.types is not None or (story.samples is not None and story.samples.flags is not None):
        yield (
            f"Samples were checked on up to {N_VARIABLE:,} of the most variable genes, by the distance to "
            "their nearest sample and by their place between the groups' means. None was removed for that."
        )


@cache
def _software() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("annggm", "anndata", "numpy", "scipy"))
    return f"The report was written with {packages} and Python {platform.python_version()}."


def methods(story: Story, chapter: Chapter, module_sets: str | None) -> dict[str, Any]:
    """One comparison's paragraphs, and what they cite. `module_sets` named the modules."""
    of_genes = [*_preparation(story), *_tests(story, chapter), *_checks(story)]
    parts = (of_genes, list(_of_network(story, module_sets)), [_software()])
    paragraphs = [" ".join(texts) for texts in parts if texts]
    references = [f"{name}, {where}" for name, where in _REFERENCES.items() if name in " ".join(paragraphs)]
    return {"paragraphs": paragraphs, "references": references}
