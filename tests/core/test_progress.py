"""A long step tells a log how far it has come."""

import re
from itertools import count

import pytest
from helpers import pipeline, toy

from annggm._core.base.wording import Command, quietly, running
from annggm._util import progress


def tick(monkeypatch, seconds):
    """Each look at the clock finds it this much later."""
    monkeypatch.setattr(progress, "monotonic", count(0, seconds).__next__)


def test_lines_give_the_share_and_the_time_left(monkeypatch, capsys):
    tick(monkeypatch, 4)
    with running(Command(options=())), quietly():
        assert list(progress.progress("abcdefghij", 10, "letters")) == list("abcdefghij")
    assert [line.strip() for line in capsys.readouterr().err.splitlines()] == [
        "letters: 10% done, about 36 seconds left",
        "letters: 40% done, about 24 seconds left",
        "letters: 70% done, about 12 seconds left",
    ]


@pytest.mark.parametrize(("seconds", "quiet"), [(0.9, False), (4, True)])
def test_a_short_step_or_a_quiet_command_says_nothing(monkeypatch, capsys, seconds, quiet):
    tick(monkeypatch, seconds)
    with running(Command(options=(), quiet=quiet)):
        list(progress.progress(range(10), 10, "numbers"))
    assert capsys.readouterr().err == ""


def test_each_part_of_the_pipeline_reports(monkeypatch, capsys):
    tick(monkeypatch, 20)
    with running(Command(options=())):
        pipeline(toy(30, 600), graph={"gamma": 0}, n_perms=1200, n_refits=20)
    labels = set(re.findall(r"(?m)^ +(.+): \d+% done", capsys.readouterr().err))
    assert labels >= {"selection", "sampling the network", "maximum likelihood", "permutations", "refits"}
