"""The one way to read the tests of DE, drivers, cell types and gene sets: by group and comparison."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.base.arrays import Floats, Ints
from .._core.base.wording import setting
from .._core.inference.overall import Overall
from .._core.inference.permutation import QUANTILES
from .._inputs.annotation import check_adata
from .._inputs.contrast import column_of_term
from .._inputs.design import Design
from .._inputs.lookup import Genes
from .._util.messages import listing, suggest
from . import differential, slots
from .cell_types import HOW_TESTED, TypeFit, unpacked
from .gene_tables import differential_table, drivers_table, type_table
from .records import NetworkRecord, Record, typed
from .samples import require_one_result

# Up to format 3, only this sentence held a contrast's level.
_DIRECTION = re.compile(r"A positive effect means higher in (.*) than in (.*)\.")
_MOST_CHOICES = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredTest:
    """One comparison in one group. An ordinary study has one group, without a name."""

    result: "Result" = field(repr=False)
    group: str | None = None
    name: str | None = None  # the user's; a lone contrast has none
    number: int | None = None  # its place among several
    contrast: str  # in words
    direction: str | None = None
    factor: str | None = None
    level: str | None = None  # with `reference`, if it compares two levels
    reference: str | None = None
    level_sum: str | None = None  # the text, if it is a sum of levels
    matrix: Floats | None = None
    skipped: str = ""  # the reason
    test: str = "permutation"
    weights: str = "none"  # or "voom"
    donor_correlation: float | None = None  # if it compares donors
    effect_scale: float = np.nan
    prior_dof: float = np.inf  # cell types do not keep theirs
    n_perms: int = 0
    n_refits: int = 0
    n_empty: int = 0
    inflation: float | None = None
    dc_inflation: float | None = None
    smallest_pval: float = 0
    pval: float = np.nan
    pval_adaptive: float = np.nan
    _entries: Mapping[str, Any] = field(repr=False)

    @property
    def comparison(self) -> str:
        """What the user calls it."""
        return self.contrast if self.name is None else self.name

    @property
    def model(self) -> str:
        """The name of the model that it used."""
        if self.donor_correlation is not None:
            return "donors"
        return "voom" if self.weights == "voom" else "plain"

    @property
    def is_permuted(self) -> bool:
        return self.test == "permutation"

    @property
    def is_signed(self) -> bool:
        """Whether the contrast has one degree of freedom, so that each gene has an effect and a sign."""
        return self.direction is not None or not np.isnan(self.effect_scale)

    @property
    def subject(self) -> Hashable:
        """What was compared. It is equal for the tests of DE and of drivers that belong together."""
        if self.level is None:
            return self.contrast, self.direction
        return self.contrast, self.level, self.reference

    @property
    def described(self) -> str:
        """The contrast, with its direction where the label does not show that."""
        shows_direction = self.level is not None or self.level_sum is not None or self.direction is None
        return self.contrast if shows_direction else f"{self.contrast}. {self.direction}"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each gene of `.var`, or of the cell type; or for each set, best first."""
        result = self.result
        require_one_result(result.adata, result.key)
        if result.kind == "differential":
            is_first_format = result._stored["format_version"] == 1
            precision = result.precision if is_first_format else None
            return differential_table(result.adata, result.key, self.number, precision)
        if result.kind == "drivers":
            return drivers_table(result.adata, result.key, self.number)
        if result.kind == "pseudobulk_de":
            return type_table(result.rows_of("genes", self))
        if "table" in result._stored:
            return result.rows_of("table", self)
        table = result.rows_of("sets", self).set_index("set")
        return table.set_axis(table.index.astype(object))  # as `tl.gene_sets` has it

    def genes(self, gene_symbols: str | None) -> Genes:
        """The names and symbols of the table's rows."""
        known = Genes(self.result.adata, gene_symbols)
        if self.group is None:
            return known
        rows = self.result.rows_of("genes", self)
        symbols = rows.get("symbol")
        if known.symbols is not None:  # genes of `.raw`, or those since left out, keep what the test saw
            current = rows["gene"].map(dict(zip(known.names, known.symbols, strict=True)))
            symbols = current.where(current.notna(), "" if symbols is None else symbols)
        return Genes.with_names(rows["gene"], symbols)

    @property
    def positions(self) -> Ints:
        """The positions of the table's genes in `.var`, or -1."""
        names = self.result.adata.var_names
        if self.group is None:
            return np.arange(names.size)
        places = dict(zip(names, range(names.size), strict=True))
        return np.array([places.get(gene, -1) for gene in self.result.rows_of("genes", self)["gene"]])

    def overall(self, kind: str) -> tuple[Overall, float]:
        """The "calibrated" or the "conditional" overall test, and its p-value."""
        statistic, slot, pvalue = differential.OVERALL[kind]
        null = np.asarray(self._entries.get(slot, self._entries.get("null", ())))
        if null.ndim > 1:
            null = null[~np.isnan(null[:, self.number]), self.number]
        return Overall(self._entries.get(statistic, np.nan), null), self._entries.get(pvalue, np.nan)

    @property
    def why_no_overall(self) -> str:
        """For a test that has no overall p-value, the reason."""
        untestable = "the overall difference cannot be tested"
        if self.group is not None:
            return "cell types have no overall test"
        if self.donor_correlation is not None:
            return "a comparison between donors has no overall test"
        if self.smallest_pval > differential.OVERALL_LEVEL:
            return f"{untestable}, since with so few samples no p-value is below {self.smallest_pval:.2g}"
        return f"{untestable}, since no gene has all its values"

    @property
    def null_quantiles(self) -> Floats:
        """Genes x quantiles of `de_stat`."""
        result = self.result
        side_by_side = slots.read(result.adata, "varm", result.key, "null_quantiles", "tl.differential")
        first = len(QUANTILES) * (self.number or 0)
        return side_by_side[:, first : first + len(QUANTILES)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Record):
    """A stored result of tests: its settings, and a `StoredTest` for each group and comparison."""

    KINDS = ("differential", "pseudobulk_de")

    variance_by: str | None = None
    sample_weights: Floats | None = None
    correction: str = "fdr_bh"
    max_false: float = 4
    alpha: float
    min_effect: float = 0  # in log2
    of_modules: bool = False  # whether the "genes" are the scores of modules
    trend: bool = True
    log_base: float | None = None
    log_base_source: str = "assumed"
    reference_overlap: Mapping[str, int] | None = None
    reference_samples: int | None = None
    # Of cell types.
    groupby: str = ""
    sample: Sequence[str] = ()
    min_cells: int = 0
    min_count: float = 0
    # Of gene sets.
    sets_origin: str = ""
    organism: str | None = None
    orthologue_share: float | None = None
    by_symbol: bool = False  # human sets, in a species that is not shipped
    n_unmatched: int = 0
    min_size: int = 0
    max_size: int = 0

    @staticmethod
    def _own_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
        params = stored["params"]
        entries = {"sets_origin": params.get("sets", "")}
        if stored["kind"] == "pseudobulk_de":
            entries |= {
                "factor": column_of_term(params["factor"]),
                "log_base": 2,
                "log_base_source": "none" if params.get("of_modules") else "recorded",
            }
        if stored["kind"] == "pseudobulk_de" and stored["format_version"] < 5:  # only its text marked it
            entries["skipped_warnings"] = [
                each for each in stored.get("warnings", ()) if each.startswith("Skipped")
            ]
        return entries

    @property
    def is_in_log2(self) -> bool:
        """Whether the effects are known to be in log2."""
        return self.log_base == 2 and self.log_base_source not in ("assumed", "none")

    @property
    def noun(self) -> str:
        """What was tested, in words."""
        return "module" if self.of_modules else "gene"

    @property
    def threshold(self) -> str:
        """What the effects were tested against, in words, or ""."""
        if not self.min_effect:
            return ""
        return f"more than {2**self.min_effect:.3g}-fold ({self.min_effect:g} in log2)"

    @property
    def has_groups(self) -> bool:
        return self.all_tests[0].group is not None

    @property
    def has_sets(self) -> bool:
        """Whether `tl.pseudobulk_de` tested gene sets too."""
        return "sets" in self._stored

    @property
    def has_names(self) -> bool:
        """Whether the comparisons were given as a dict."""
        return self.all_tests[0].name is not None

    @cached_property
    def all_tests(self) -> list[StoredTest]:
        """All tests, with those that were skipped."""
        comparisons = {entries.get("name"): entries for entries in self._comparisons()}
        is_by_type = self._stored["kind"] == "pseudobulk_de" and self.kind != "gene_sets"
        listed = self._stored["groups"] if is_by_type else self._stored.get("sets", self._stored.get("table"))
        if listed is None or "group" not in listed:
            return [typed(StoredTest, entries) for entries in comparisons.values()]
        keys = listed.filter(["group", "comparison", *((*HOW_TESTED, "skipped") if is_by_type else ())])
        rows = unpacked(keys.drop_duplicates()).to_dict("records")
        rows = [{name: value for name, value in row.items() if not pd.isna(value)} for row in rows]
        return [typed(StoredTest, comparisons[row.get("comparison")] | row) for row in rows]

    def _comparisons(self) -> Iterator[dict[str, Any]]:
        """The fields of each comparison's `StoredTest`."""
        stored = self._stored
        table = stored.get("comparisons")
        rows = [stored["params"]] if table is None else table.to_dict("records")
        first_column = 0
        for number, row in enumerate(rows):
            entries = dict(stored) | {name: value for name, value in row.items() if _is_given(value)}
            entries |= {"result": self, "name": row.get("comparison"), "_entries": dict(entries)}
            entries["number"] = number if len(rows) > 1 else None
            entries["factor"] = column_of_term(row.get("factor", row.get("groupby", ""))) or None
            if "contrast" in stored:
                width = row.get("n_columns", stored["contrast"].shape[1])
                entries["matrix"] = np.asarray(stored["contrast"][:, first_column : first_column + width])
                first_column += width
            in_words = _DIRECTION.fullmatch(row.get("direction", "")) if " vs " in row["contrast"] else None
            if "level" not in row and in_words:
                entries["level"], entries["reference"] = in_words.groups()
            yield entries

    def tests(self, comparison: str | None = None, group: str | None = None) -> list[StoredTest]:
        """The tests that were not skipped: all, or those of one comparison or group."""
        chosen = self.choose(comparison, group)
        tested = [test for test in chosen if not test.skipped]
        if not tested:
            what = " in ".join(repr(str(each)) for each in (comparison, group) if each is not None)
            argument = "comparison" if group is None else "group"
            raise ValueError(f"{argument}: {what} was skipped. {chosen[0].skipped}")
        return tested

    def choose(self, comparison: str | None, group: str | None) -> list[StoredTest]:
        """The tests of one comparison or group, or all, with those that were skipped."""
        chosen = self.all_tests
        if group is not None and not self.has_groups:
            raise ValueError("group applies only to the tests of cell types. Pass key='pseudobulk_de'.")
        for argument, wanted, noun in (
            ("group", group, "cell type"),
            ("comparison", comparison, "comparison"),
        ):
            if wanted is None:
                continue
            names = [getattr(test, argument) for test in chosen]
            if str(wanted) not in names:
                raise ValueError(f"{argument}: there is no {noun} {wanted!r}. {suggest(wanted, names)}")
            chosen = [test for test, name in zip(chosen, names, strict=True) if name == str(wanted)]
        return chosen

    def one(self, comparison: str | None = None, group: str | None = None) -> StoredTest:
        """The test for a reader that can show only one. Where there are several, the user must choose."""
        return self.only(self.tests(comparison, group), ["group", "comparison"])

    def one_comparison(self, comparison: str | None) -> StoredTest:
        """The first group's test of the one comparison that a reader of all groups is to show."""
        return self.only(self.choose(comparison, None), ["comparison"])

    def only(self, tests: Sequence[StoredTest], arguments: Sequence[str]) -> StoredTest:
        """The first of the tests, provided that they differ in none of the `arguments`."""
        wanted = []
        for argument in arguments:
            names = dict.fromkeys(getattr(test, argument) for test in tests)
            if len(names) > 1:
                noun = "tested cell type" if argument == "group" else "comparison"
                wanted.append(f"{argument} must name a {noun}: one of {listing(names, _MOST_CHOICES)}.")
        if wanted:
            raise ValueError(f"{self.key!r} holds several tests. {' '.join(wanted)}")
        return tests[0]

    def long(
        self, tests: Sequence[StoredTest], tables: Sequence[pd.DataFrame], picked: Sequence[str] = ()
    ) -> pd.DataFrame:
        """The tests' tables as one, with the columns `group` and `comparison` unless those were `picked`."""
        # pandas 3 would let an empty table change the columns' types, and would guess the index's anew.
        filled = [each for each in tables if len(each)] or tables[:1]
        table = filled[0].copy() if len(filled) == 1 else pd.concat(filled)
        table.index = table.index.astype(filled[0].index.dtype)
        for column, applies in (("comparison", self.has_names), ("group", self.has_groups)):
            if applies and column not in picked:
                names = np.array([getattr(test, column) for test in tests], dtype=object)
                table.insert(0, column, np.repeat(names, list(map(len, tables))))
        if len({test.described for test in tests}) == 1:
            table.attrs["contrast"] = tests[0].described
        return table

    def table(
        self, of_test: Callable[[StoredTest], pd.DataFrame], comparison: str | None, group: str | None = None
    ) -> pd.DataFrame:
        """The table of the chosen test; or without a choice, those of all as one."""
        tests = self.tests(comparison, group)
        picked = [name for name, value in (("comparison", comparison), ("group", group)) if value is not None]
        return self.long(tests, [of_test(test) for test in tests], picked)

    @cached_property
    def _row_numbers(self) -> dict[str, dict[Any, Ints]]:
        return {}

    def rows_of(self, name: str, test: StoredTest) -> pd.DataFrame:
        """A test's part of one of the record's long tables."""
        table = self._stored[name]
        keys = {"group": test.group, "comparison": test.name}
        keys = {column: value for column, value in keys.items() if column in table}
        if not keys:
            return table.copy()
        if name not in self._row_numbers:
            self._row_numbers[name] = table.groupby(list(keys), observed=True).indices
        wanted = tuple(keys.values())
        rows = self._row_numbers[name][wanted if len(wanted) > 1 else wanted[0]]
        return unpacked(table.iloc[rows].drop(columns=list(keys)))

    @property
    def precision(self) -> sparse.csr_matrix:
        """The matrix whose rows the DC statistics used."""
        key, suffix = (self.key, "given_precision") if self.network is None else (self.network, "precision")
        return sparse.csr_matrix(slots.read(self.adata, "varp", key, suffix, "tl.precision"))

    @property
    def has_given_precision(self) -> bool:
        """Whether that is the user's own, or a reference's."""
        return slots.name(self.key, "given_precision") in self.adata.varp

    @property
    def n_tested_genes(self) -> int:
        """How many genes were tested in any comparison, when the result was stored."""
        return len(self._stored["names"])

    @property
    def tested_design(self) -> Design:
        """The design of the test. Formats 1 and 2 keep one only with a network."""
        network = NetworkRecord.find(self.adata, self.network or "")
        if self.design is None and network is not None and network.latest_design.formula == self.formula:
            return network.latest_design
        if self.design is None:
            raise ValueError(_kept_no_design(self))
        return self.design

    def summary(self, comparison: str | None = None, group: str | None = None) -> pd.DataFrame:
        """For cell types: a row for each test, also if it was skipped, indexed by type."""
        chosen = set(self.choose(comparison, group))
        table = unpacked(self._stored["groups"])[[test in chosen for test in self.all_tests]].set_index(
            "group"
        )
        return table if comparison is None else table.drop(columns="comparison", errors="ignore")

    @property
    def type_samples(self) -> pd.DataFrame:
        """For cell types: a row for each sample of each."""
        return unpacked(self._stored["samples"]).reset_index(drop=True)

    def type_fit(self, group: str) -> tuple[TypeFit, list[StoredTest]]:
        """How a cell type was fitted; and its tests, with their contrasts in its own design."""
        if "fits" not in self._stored:
            raise ValueError(_kept_no_design(self))
        entry = next(each for each in self._stored["fits"].values() if each["group"] == group)
        matrices = np.split(np.asarray(entry["contrast"]), np.cumsum(entry["n_columns"])[:-1], axis=1)
        tests = [
            replace(test, matrix=matrix)
            for test, matrix in zip(self.tests(group=group), matrices, strict=True)
        ]
        design = Design.from_record(entry["design"])
        return TypeFit(entry["samples"], design, entry["sample_weights"], entry.get("checksums")), tests


@dataclass(frozen=True, kw_only=True, eq=False)
class DriversResult(Result):
    """The result of `tl.drivers`."""

    KINDS = ("drivers",)  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True, eq=False)
class SetsResult(Result):
    """The result of `tl.gene_sets`, or the sets that `tl.pseudobulk_de` tested."""

    KINDS = ("gene_sets", "pseudobulk_de")

    @staticmethod
    def _own_entries(stored: Mapping[str, Any]) -> dict[str, Any]:
        if stored["kind"] == "pseudobulk_de" and "sets" not in stored:
            raise ValueError(
                "These cell types have no tests of gene sets. "
                f"Run tl.pseudobulk_de with {setting('gene_sets')}."
            )
        return {"kind": "gene_sets", "sets_origin": stored["params"]["sets"]}

    @property
    def members(self) -> tuple[pd.Index, sparse.csr_matrix]:
        """The sets' names, and sets x the genes of `.var`."""
        names = pd.Index(self._stored.get("set_names", self._stored["table"].index))
        return names, sparse.csr_matrix(slots.read(self.adata, "varm", self.key, "members", "tl.gene_sets").T)


def _is_given(value: Any) -> bool:
    """A table of comparisons has "" or NaN where a row lacks a value."""
    return not (pd.api.types.is_scalar(value) and (value == "" or pd.isna(value)))


def _kept_no_design(result: Result) -> str:
    step = f"tl.{result.kind}"
    return f"This test is from an earlier release, which kept no design. Run {step} again."


def optional_result(adata: AnnData, key: str | None) -> Result | None:
    """The test of the genes of `.var`, or None without one. Only the default key may be absent."""
    if key is None or (key == "diff" and key not in slots.keys_of(adata, "differential")):
        return None
    slots.record(adata, key, "differential")
    return Result.load(adata, key)


def optional_test(adata: AnnData, key: str | None, comparison: str | None) -> StoredTest | None:
    """One comparison of that test, or None without one."""
    result = optional_result(adata, key)
    if result is None and comparison is not None:
        raise ValueError(
            f"comparison: there is no test that could hold {comparison!r}. Run tl.differential first."
        )
    return None if result is None else result.one(comparison)


def for_each_comparison(
    adata: AnnData,
    key: str | None,
    comparison: str | None,
    of_comparison: Callable[[str | None], pd.DataFrame],
) -> pd.DataFrame:
    """A table that shows a test if there is one. With several comparisons and no choice, it is long."""
    check_adata(adata)
    result = optional_result(adata, key)
    if result is None or not result.has_names:
        return of_comparison(comparison)
    return result.table(lambda test: of_comparison(test.name), comparison)
