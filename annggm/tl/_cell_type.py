"""The steps from one cell type's sums to its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.base.arrays import Bools, Floats
from .._core.base.wording import option
from .._core.linear.linear_model import LinearModel
from .._core.linear.sample_checks import principal_components, variable_genes
from .._core.normalize.counts import well_expressed
from .._genes.matching import match_sets
from .._genes.sets import GeneSets
from .._inputs.annotation import complete_column
from .._inputs.contrast import Contrast, ContrastSpec, build_contrast, build_scheme
from .._inputs.design import build_design
from .._inputs.lookup import Genes, symbol_column
from .._inputs.soundness import sample_flags
from .._store.differential import by_evidence, differential_columns
from .._store.gene_sets import stored_sets
from .._util.messages import TooLittleDataError, counted, held_warnings, info, listing, warn
from ..pp._counts import normalize_counts
from ..pp._merge import Sums
from ._differential import differential
from ._gene_sets import gene_sets

_GENE_COLUMNS = {
    "effect": "effect",
    "de_score": "score",
    "de_pval": "pval",
    "de_padj": "padj",
    "de": "called",
}


@dataclass
class Outcome:
    """What became of one cell type. The counts are of the samples that have enough of its cells."""

    name: str
    n_cells: int
    n_samples: int
    skipped: str = ""  # the reason
    test: str = ""
    genes: pd.DataFrame | None = None
    samples: pd.DataFrame | None = None
    sets: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """Its row in the table of types."""
        effects = pd.Series([], dtype=float) if self.genes is None else self.genes.query("called")["effect"]
        return {
            "group": self.name,
            "n_cells": self.n_cells,
            "n_samples": self.n_samples,
            "n_genes": 0 if self.genes is None else len(self.genes),
            "n_called": effects.size,
            "n_up": (effects > 0).sum(),
            "n_down": (effects < 0).sum(),
            "test": self.test,
            "skipped": self.skipped,
        }


class Overall(NamedTuple):
    """The design and the contrast, over the sums of all types."""

    design: Floats
    contrast: Contrast


@dataclass(frozen=True)
class Steps:
    """What is done to every type."""

    contrast: ContrastSpec
    of_test: Mapping[str, Any]  # the options of `tl.differential`
    min_cells: int
    min_count: float
    sets: GeneSets | None
    set_sizes: tuple[int, int]
    gene_symbols: str | None

    def check(self, plan: Sums) -> Overall:
        """Try the options on all sums together, so that a mistake is an error and not a skipped type."""
        formula = self.of_test["design"]
        if not isinstance(formula, str):
            raise TypeError(f"{option('design')} must be a formula, since each type has samples of its own.")
        sums = plan.without_counts()
        with held_warnings():  # each type gives its own
            overall = self._build(sums, min_dof=0)
            if self.of_test["variance_by"] is not None:
                complete_column(sums, "obs", self.of_test["variance_by"], "variance_by")
            genes = AnnData(var=plan.var)
            Genes(genes, self.gene_symbols)
            if self.sets is not None:
                any_size = (self.set_sizes[0], genes.n_vars)  # a type's filter makes the sets smaller
                match_sets(genes, self.sets, np.arange(genes.n_vars), self.gene_symbols, any_size)
        return overall

    def _build(self, sums: AnnData, min_dof: int = 1) -> Overall:
        design = build_design(sums, self.of_test["design"], min_dof)
        contrast = build_contrast(sums, design, self.contrast)
        build_scheme(sums, design, contrast, self.of_test["block"])
        return Overall(design.matrix, contrast)

    def run(self, name: str, plan: Sums, sums: Floats, of_type: Bools, overall: Overall) -> Outcome:
        """Test the type whose sums are the rows `of_type`."""
        n_cells = plan.obs["n_cells"].to_numpy()
        kept = of_type & (n_cells >= self.min_cells)
        empty = self._empty(sums, kept, overall)
        if empty.any():
            samples = listing(plan.obs.index[empty])
            warn(f"In {name!r}, the cells of {samples} have no counts, and are left out.")
            kept &= ~empty
        outcome = Outcome(name, int(n_cells[kept].sum()), int(kept.sum()))
        info(f"{name}: {counted(outcome.n_cells, 'cell')} in {counted(outcome.n_samples, 'sample')}")
        outcome.skipped = self._shortage(kept, overall)
        if outcome.skipped:
            return outcome
        with held_warnings() as held:
            try:
                self._test(plan.as_adata(sums, kept), outcome, overall.contrast)
            except TooLittleDataError as error:
                outcome.skipped = f"{self._enough_cells(outcome.n_samples)} {error}"
                return outcome
            except ValueError as error:
                raise ValueError(f"In {name!r}: {error}") from error
        outcome.warnings = list(dict.fromkeys(held))
        return outcome

    def _empty(self, sums: Floats, kept: Bools, overall: Overall) -> Bools:
        """Of the `kept` sums, those with no count in any gene that the filter would keep."""
        has_counts = kept & sums.any(axis=1)
        if has_counts.any():
            basis = LinearModel(overall.design[has_counts]).basis
            genes = well_expressed(sums[has_counts].T, basis, self.min_count)
            if genes.any():
                has_counts &= sums[:, genes].any(axis=1)
        return kept & ~has_counts

    def _enough_cells(self, n_samples: int) -> str:
        subject = {0: "No sample has", 1: "Only 1 sample has"}.get(n_samples, f"{n_samples} samples have")
        return f"{subject} at least {self.min_cells} of its cells."

    def _shortage(self, kept: Bools, overall: Overall) -> str:
        """Why these samples are plainly too few, or ""."""
        enough = self._enough_cells(int(kept.sum()))
        if kept.sum() < 2:
            return enough
        contrast = overall.contrast
        for level, side in zip((contrast.level, contrast.reference), contrast.sides or (), strict=False):
            if not (side & kept).any():
                return f"{enough} None of them is {level}."
        if LinearModel(overall.design[kept]).rank == kept.sum():
            return f"{enough} That leaves no replicates in this design."
        return ""

    def _test(self, samples: AnnData, outcome: Outcome, overall: Contrast) -> None:
        try:
            self._build(samples)
        except ValueError as error:  # it worked on the sums of all types, so these are too few for it
            raise TooLittleDataError(str(error)) from None
        normalize_counts(samples, self.of_test["design"], min_count=self.min_count)
        differential(samples, self.contrast, **self.of_test)
        params = samples.uns["diff"]["params"]
        # A term's name means whichever levels are left, which would be another comparison under this one's
        # name.
        is_of_levels = overall.level is not None or overall.matrix.shape[1] > 1
        if is_of_levels and params["contrast"] != overall.label:
            raise TooLittleDataError(f"They allow only the comparison {params['contrast']!r}.")
        outcome.test = params["test"]

        columns = differential_columns(samples, "diff")
        names = Genes(samples, self.gene_symbols or symbol_column(samples)).columns(np.arange(samples.n_vars))
        table = pd.DataFrame(names).join(columns[list(_GENE_COLUMNS)].rename(columns=_GENE_COLUMNS))
        table["mean"] = samples.X.mean(axis=0)
        outcome.genes = table.iloc[by_evidence(columns)].dropna(subset="pval")
        outcome.samples = _checked_samples(samples)
        if self.sets is None:
            return
        try:
            gene_sets(
                samples,
                self.sets,
                gene_symbols=self.gene_symbols,
                min_size=self.set_sizes[0],
                max_size=self.set_sizes[1],
                alpha=self.of_test["alpha"],
            )
        except TooLittleDataError as error:
            warn(f"No gene set was tested. {error}")
        else:
            outcome.sets = stored_sets(samples, "gene_sets").reset_index()


def _checked_samples(samples: AnnData) -> pd.DataFrame:
    """What the report shows of a type's samples, whose values are not kept."""
    centred = variable_genes(samples.X.T)
    components = principal_components(centred, 2)
    points = np.nan if components is None else components.points
    table = pd.DataFrame(points, samples.obs_names, ["pc1", "pc2"])
    table["flag"] = sample_flags(centred, samples.obs, np.arange(samples.n_obs), samples.uns["diff"])
    return table
