"""Tell the user when a step leaves out what an earlier test of the same samples allowed for."""

from collections.abc import Mapping

from anndata import AnnData

from .._core.base.wording import setting
from .._inputs.design import Design
from .._store import slots
from .._store.results import Result
from .._util.messages import warn


def earlier_tests(adata: AnnData) -> list[Result]:
    """The stored results of `tl.differential`."""
    return [Result.load(adata, key) for key in slots.keys_of(adata, "differential")]


def warn_of_other_settings(adata: AnnData, step: str, own: Mapping[str, str | None]) -> None:
    """`own` are the step's settings, by name. Those that it lacks, and every earlier test had, are named."""
    tests = earlier_tests(adata)
    unset = [name for name, value in own.items() if value is None]
    lacking = [name for name in unset if all(getattr(test, name) is not None for test in tests)]
    if tests and lacking:
        last = tests[-1]
        settings = " and ".join(setting(name, getattr(last, name)) for name in lacking)
        warn(
            f"The test {last.key!r} used {settings}, and {step} does not. "
            f"For the same study, pass {settings}."
        )


def warn_of_other_design(adata: AnnData, design: Design) -> None:
    """For a design that was not given, but taken from the network or the contrast."""
    tests = earlier_tests(adata)
    if tests and all(test.design and set(test.design.variables) - set(design.variables) for test in tests):
        last = tests[-1]
        warn(
            f"The test {last.key!r} used the design {last.formula!r}, "
            f"and tl.drivers uses {design.formula!r}. "
            f"For the same study, pass {setting('design', last.formula)}."
        )
