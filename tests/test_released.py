"""What a release offered stays. released.json lists it; add a release's names, and remove none.

`python tests/test_released.py` prints the list for the installed version.
"""

import argparse
import inspect
import json
from pathlib import Path

import pytest

import annggm as ag
from annggm.cli._parser import build_parser


def functions():
    spaces = {"": ag} | {
        f"{name}.": getattr(ag, name) for name in ag.__all__ if inspect.ismodule(getattr(ag, name))
    }
    public = {
        prefix + name: getattr(space, name) for prefix, space in spaces.items() for name in space.__all__
    }
    return {
        name: [
            ("*" if each.kind == each.KEYWORD_ONLY else "")
            + each.name
            + ("" if each.default is each.empty else f"={each.default!r}")
            for each in inspect.signature(function).parameters.values()
        ]
        if inspect.isfunction(function)
        else []
        for name, function in public.items()
    }


def flags():
    commands = next(each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    return {
        name: sorted(
            f"{flag} {choice}".strip() + " (required)" * action.required
            for action in command._actions
            for flag in action.option_strings or [action.dest]
            for choice in action.choices or [""]
        )
        for name, command in commands.choices.items()
    }


if __name__ == "__main__":
    print(json.dumps({"functions": functions(), "flags": flags()}, indent=1))
    raise SystemExit

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_released_calls_keep_working(name):
    then, now = RELEASED["functions"][name], functions()[name]
    positional = [each for each in then if not each.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(then) <= set(now)
    assert all("=" in each for each in set(now) - set(then))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_keep_working(command):
    then, now = set(RELEASED["flags"][command]), set(flags()[command])
    # A flag may cease to be required, as --contrast did when --each came.
    assert {flag for flag in then - now if flag.removesuffix(" (required)") not in now} == set()
    assert not [flag for flag in now - then if "required" in flag]
