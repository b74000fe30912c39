"""The samples that figures and the report draw: those of a study, or the sums of each cell type."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
from anndata import AnnData

from .._inputs.annotation import check_adata
from .._inputs.design import Design
from .._inputs.steps import steps_behind
from .._store.cell_types import sample_names
from .._store.records import Record
from .._store.results import Result, Test
from .._store.samples import require_same_samples
from ..tl._fitted import summed_again
from ._grouping import crossed_groups, likeliest_groups, pairing


@dataclass(frozen=True)
class SampleSource:
    """Where the values are, and what was done with them."""

    adata: AnnData
    layer: str | None = None
    records: Sequence[Record] = ()
    tests: Sequence[Test] = ()  # with their contrasts in `design`
    design: Design | None = None
    group: str | None = None

    @classmethod
    def of_study(cls, adata: AnnData, records: Sequence[Record]) -> "SampleSource":
        """The values that the first of the `records` was computed from."""
        layer = records[0].layer if records else None
        result = next((record for record in records if isinstance(record, Result)), None)
        if result is None:
            return cls(adata, layer, records)
        return cls(adata, layer, records, result.tests(), result.design)

    @classmethod
    def of_types(cls, result: Result, step: str, group: str | None = None) -> list["SampleSource"]:
        """One for each tested cell type, or for `group` alone."""
        sources = []
        for each in summed_again(result, step, group):
            each.samples.obs_names = sample_names(each.samples.obs, result.sample)  # without the type
            sources.append(
                cls(each.samples, None, [result], each.tests, each.fit.design, each.tests[0].group)
            )
        return sources

    @property
    def block(self) -> str | None:
        return self.tests[0].result.block if self.tests else None

    @property
    def value_name(self) -> str:
        """For an axis."""
        steps = steps_behind(self.adata, self.layer)
        is_cpm = bool(steps) and steps[-1].name == "normalize_counts"
        return "Expression (log2 CPM)" if is_cpm else "Expression"

    def usual_groups(self, *, are_cells: bool = False) -> pd.Series:
        """Each sample's group, for a user who names no column."""
        obs = self.adata.obs
        crossed = crossed_groups(obs, self.design, self.tests)
        return likeliest_groups(obs, self.records, are_cells=are_cells) if crossed is None else crossed

    def donors(self, groups: pd.Series) -> pd.Series | None:
        """Each sample's donor or pair, if the test had any."""
        return pairing(self.adata.obs, groups, self.design, self.block)


def sources_for(
    step: str, adata: AnnData, key: str, group: str | None, layer: str | None, *, only_one: bool = False
) -> list[SampleSource]:
    """Those of the test `key`. Samples can be drawn before any test, so the default may be absent."""
    check_adata(adata)
    result = Result.find(adata, key) if key == "diff" else Result.load(adata, key)
    if result is None:
        if group is not None:
            raise ValueError("group applies only to the tests of cell types. Pass key='pseudobulk_de'.")
        return [SampleSource(adata, layer)]
    tests = result.tests(group=group)
    if not result.has_groups:
        require_same_samples(adata, key)
        source = SampleSource.of_study(adata, [result])
        return [source if layer is None else replace(source, layer=layer)]
    if layer is not None:
        raise ValueError("layer has no effect on cell types, whose sums are drawn as they were tested.")
    if only_one:
        result.only(tests, ["group"])
    return SampleSource.of_types(result, step, group)
