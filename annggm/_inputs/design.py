"""Design matrices: built once from a formula or a DataFrame, then stored as numbers.

A formula is Python code. The one in a stored record is there to be read, and is never evaluated.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import linalg

from .._core.base.arrays import Bools, Floats, Ints, indicators
from .._core.base.wording import either, option
from .._core.linear.linear_model import LinearModel, has_intercept
from .._util.messages import listing, suggest, warn
from .._util.names import digest, safe_name, strings
from .annotation import aligned_rows, complete_column
from .formula import Evaluated
from .groups import level_codes, levels_of
from .random_term import split_random_term


@dataclass(frozen=True)
class Design:
    """A design matrix, with what is needed to find contrasts in it."""

    formula: str  # empty for a DataFrame
    matrix: Floats
    columns: Any
    terms: Any
    term_of_column: Ints
    variables: Any  # the columns of .obs that were used
    digests: Any  # of those columns
    involves: Bools  # terms x variables
    # For a variable in an interaction, by its number: one of the "samples" of each level, and
    # the mean design "rows" that result from giving every sample each level in turn.
    averages: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The column of a term (1 | donor). That term and its variable come last, with a column for each donor.
    donor: str = ""

    @cached_property
    def fixed(self) -> "Design":
        """Without the donors' means."""
        if not self.donor:
            return self
        kept = self.term_of_column < self.terms.size - 1
        return replace(
            self,
            matrix=np.ascontiguousarray(self.matrix[:, kept]),
            columns=self.columns[kept],
            terms=self.terms[:-1],
            term_of_column=self.term_of_column[kept],
            variables=self.variables[:-1],
            digests=self.digests[:-1],
            involves=self.involves[:-1, :-1],
            donor="",
        )

    @property
    def donors(self) -> Ints:
        """Each sample's. Without such a term, all have the same."""
        if not self.donor:
            return np.zeros(len(self.matrix), np.int64)
        return self.matrix[:, self.fixed.columns.size :].argmax(axis=1)

    def compares_donors(self, contrast: Floats) -> bool:
        """Whether a mean for each donor would absorb some of a contrast matrix, or all replicates."""
        has_replicates = self.model.rank < len(self.matrix)
        return bool(self.donor) and not (has_replicates and self.model.estimable(contrast))

    def share_within_donors(self, contrast: Floats) -> float:
        """The share of a contrast's information that a mean for each donor would keep.

        It takes the worst case: the direction that loses most, and donors who do not differ.
        """
        if not self.donor:
            return 1.0
        if self.compares_donors(contrast):
            return 0.0
        within = self.model.to_coefficients.T @ contrast
        overall = self.fixed.model.to_coefficients.T @ contrast[: self.fixed.columns.size]
        return float(linalg.eigvalsh(overall.T @ overall, within.T @ within)[0])

    @cached_property
    def model(self) -> LinearModel:
        return LinearModel(self.matrix)

    @property
    def slot_names(self) -> list[str]:
        """Names for the columns that hold no level's label, since they become HDF5 keys."""
        if not self.formula:
            return [f"column_{at + 1}" for at in range(self.columns.size)]
        stems = []
        for term in self.term_of_column:
            used = self.variables[self.involves[term]]
            stems.append(safe_name(":".join(used)) if len(used) else "Intercept")
        totals = Counter(stems)
        seen: Counter[str] = Counter()
        names = []
        for stem in stems:
            seen[stem] += 1
            names.append(stem if totals[stem] == 1 else f"{stem}[{seen[stem]}]")
        return names

    def own_columns(self, variables: Sequence[str]) -> list[int]:
        """The columns of the terms that involve exactly these variables."""
        is_own_term = (self.involves == np.isin(self.variables, variables)).all(axis=1)
        return np.flatnonzero(is_own_term[self.term_of_column]).tolist()

    def columns_with(self, variable: str) -> Bools:
        """Which columns belong to a term that involves this variable."""
        return np.asarray(self.involves[:, self.variables == variable].any(axis=1))[self.term_of_column]

    def in_interaction(self, variables: Sequence[str]) -> bool:
        """Whether a term involves all of these variables, and another."""
        chosen = np.isin(self.variables, variables)
        has_all = self.involves[:, chosen].all(axis=1)
        has_another = self.involves[:, ~chosen].any(axis=1)
        return bool((has_all & has_another).any())

    def average_of(self, variable: str) -> dict[str, Any] | None:
        """A variable's entry of `averages`, if it has one."""
        return self.averages.get(str(list(self.variables).index(variable)))

    def lacks(self, name: str, valid: Any) -> ValueError:
        """The error for a contrast that names what is not among the `valid` terms or variables."""
        described = repr(self.formula) if self.formula else "(a DataFrame, whose terms are its columns)"
        remedy = either("Fit the network with it in the design, or pass design=.", "Add it to --design.")
        return ValueError(
            f"{option('contrast')}: {name!r} is not in the design {described}. "
            f"{suggest(name, valid)} {remedy}"
        )

    def same_as(self, other: "Design") -> bool:
        return np.array_equal(self.matrix, other.matrix)

    def to_record(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @classmethod
    def from_record(cls, stored: Mapping[str, Any]) -> "Design":
        # Formats 1 to 3 have no donor.
        entries = {entry.name: stored[entry.name] for entry in fields(cls) if entry.name in stored}
        for name in ("columns", "terms", "variables", "digests"):
            entries[name] = strings(entries[name])  # an empty array comes back from h5ad as numbers
        return cls(**entries)

    def edited(self, obs: pd.DataFrame) -> list[str]:
        """The columns of `.obs` that no longer hold what it was built from, in the same order."""
        pairs = zip(self.variables, self.digests, strict=True)
        return [name for name, stored in pairs if name in obs and digest(obs[name].tolist()) != stored]

    def require_current(self, adata: AnnData) -> None:
        """Refuse a stored design whose columns of `.obs` have been edited since."""
        edited = self.edited(adata.obs)
        if edited:
            raise ValueError(
                f".obs[{edited[0]!r}] has changed since the design {self.formula!r} was stored. "
                "Refit: run tl.graph again."
            )


def build_design(adata: AnnData, design: str | pd.DataFrame, min_dof: int = 2) -> Design:
    """The design that the user gave, which must leave `min_dof` residual degrees of freedom."""
    if isinstance(design, str):
        built = _from_formula(adata, design)
    elif isinstance(design, pd.DataFrame):
        built = _from_frame(adata, design)
    else:
        raise TypeError(
            f"{option('design')} must be a formula such as '~ group' or a DataFrame, "
            f"not {type(design).__name__}."
        )
    if built.matrix.shape[1] == 0:
        raise ValueError("The design has no columns. Use '~ 1' for a common mean.")
    unusable = ~np.isfinite(built.matrix)
    if unusable.any():
        raise ValueError(
            f"{option('design')}: {listing(built.columns[unusable.any(axis=0)])} is NaN or infinite "
            f"for samples {listing(adata.obs_names[unusable.any(axis=1)])}. Fill these in, or leave them out."
        )
    # A test needs one, and can find it between donors. A network needs more, and all within them.
    rank = (built if min_dof > 1 else built.fixed).model.rank
    if adata.n_obs - rank < min_dof:
        raise ValueError(
            f"The design has rank {rank} with {adata.n_obs} samples, "
            f"and at least {min_dof} residual degrees of freedom are needed. "
            "Use fewer terms, or more samples."
        )
    if not has_intercept(built.model.basis):
        warn(
            "The design has no intercept, so genes are not centred and their means will pass for correlation."
        )
    return built


def _from_frame(adata: AnnData, frame: pd.DataFrame) -> Design:
    """Each column is a term of its own, and involves no variable."""
    in_order = isinstance(frame.index, pd.RangeIndex) and len(frame) == adata.n_obs
    if not in_order:
        frame = aligned_rows(frame, adata.obs_names, "design")
    of_text = [name for name, dtype in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]
    if of_text:
        raise ValueError(
            f"{option('design')}: a DataFrame must be numeric, and {listing(of_text)} is not. "
            "Use a formula over .obs."
        )
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()]
        raise ValueError(f"The design has repeated columns: {listing(repeated)}.")
    columns = strings(frame.columns)
    return Design(
        formula="",
        matrix=np.array(frame.to_numpy(np.float64, na_value=np.nan), order="C"),
        columns=columns,
        terms=columns,
        term_of_column=np.arange(columns.size),
        variables=strings([]),
        digests=strings([]),
        involves=np.zeros((columns.size, 0), bool),
    )


def _from_formula(adata: AnnData, text: str) -> Design:
    fixed_part, donor = split_random_term(text)
    formula = Evaluated.of(adata, fixed_part)
    fixed = Design(
        formula=text,
        matrix=np.array(formula.matrix, dtype=np.float64, order="C"),
        columns=strings(formula.columns),
        terms=strings(formula.term_names),
        term_of_column=formula.term_of_column,
        variables=strings(formula.variables),
        digests=strings(digest(adata.obs[name].tolist()) for name in formula.variables),
        involves=formula.involves,
        averages=formula.averages(),
    )
    return _with_donors(fixed, complete_column(adata, "obs", donor, "design")) if donor else fixed


def _with_donors(fixed: Design, labels: pd.Series) -> Design:
    """Add a column for each donor, so that a step which ignores random terms gives each donor a mean."""
    name = str(labels.name)
    if name in fixed.variables:
        raise ValueError(
            f"{option('design')}: {fixed.formula!r} has {name!r} both as a random and as an ordinary term. "
            "Keep one of them."
        )
    if labels.is_unique:  # as in a cell type that has one sample of each donor
        return fixed
    levels = levels_of(labels)
    involves = np.pad(fixed.involves, [(0, 1), (0, 1)])
    involves[-1, -1] = True
    return replace(
        fixed,
        matrix=np.hstack([fixed.matrix, indicators(level_codes(labels))]),
        columns=strings([*fixed.columns, *(f"{name}[{level}]" for level in levels)]),
        terms=strings([*fixed.terms, f"(1 | {name})"]),
        term_of_column=np.append(fixed.term_of_column, np.full(len(levels), fixed.terms.size)),
        variables=strings([*fixed.variables, name]),
        digests=strings([*fixed.digests, digest(labels.tolist())]),
        involves=involves,
        donor=name,
    )
