"""Tell the user when a step leaves out what an earlier test of the same samples allowed for."""

from collections.abc import Iterator, Mapping
from typing import Any

from anndata import AnnData

from .._core.base.wording import setting
from .._inputs.design import Design
from .._store import slots
from .._util.messages import warn


def _earlier_tests(adata: AnnData) -> Iterator[tuple[str, Mapping[str, Any]]]:
    return ((key, adata.uns[key]["params"]) for key in slots.keys_of(adata, "differential"))


def warn_of_other_settings(adata: AnnData, step: str, own: Mapping[str, str | None]) -> None:
    """`own` are the step's settings, by name. Those that it lacks, and every earlier test had, are named."""
    tests = dict(_earlier_tests(adata))
    unset = [name for name, value in own.items() if value is None]
    lacking = [name for name in unset if all(name in params for params in tests.values())]
    if tests and lacking:
        key, params = tests.popitem()
        settings = " and ".join(setting(name, str(params[name])) for name in lacking)
        warn(f"The test {key!r} used {settings}, and {step} does not. For the same study, pass {settings}.")


def warn_of_other_design(adata: AnnData, design: Design) -> None:
    """For a design that was not given, but taken from the network or the contrast."""
    formulas = {key: str(params["design"]) for key, params in _earlier_tests(adata)}
    terms = {key: set(adata.uns[key].get("design", {}).get("variables", ())) for key in formulas}
    if formulas and not any(variables <= set(design.variables) for variables in terms.values()):
        key, formula = formulas.popitem()
        warn(
            f"The test {key!r} used the design {formula!r}, and tl.drivers uses {design.formula!r}. "
            f"For the same study, pass {setting('design', formula)}."
        )
