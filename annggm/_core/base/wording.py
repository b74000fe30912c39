"""Name an option as the user would type it: `n_perms` in Python, and `--n-perms` in a command.

Every message that names an option goes through these functions.
"""

import keyword
import re
import shlex
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Command:
    """A command that is running."""

    options: Collection[str]  # those that it has a flag for, in Python's spelling
    quiet: bool = False
    shows_progress: bool = True


_RUNNING: ContextVar[Command | None] = ContextVar("running_command", default=None)


@contextmanager
def running(command: Command | None) -> Iterator[None]:
    """Word messages for someone who typed this command."""
    token = _RUNNING.set(command)
    try:
        yield
    finally:
        _RUNNING.reset(token)


def quietly() -> AbstractContextManager[None]:
    """Keep the running command, if there is one, from logging its progress."""
    command = running_command()
    return running(command and replace(command, shows_progress=False))


def running_command() -> Command | None:
    """The command, or None if annggm was called from Python."""
    return _RUNNING.get()


def _has_flag(name: str) -> bool:
    command = running_command()
    return command is not None and name in command.options


def option(name: str) -> str:
    """An option's name, as in "Raise n_perms"."""
    return "--" + name.replace("_", "-") if _has_flag(name) else name


def setting(name: str, value: object = None) -> str:
    """An option as it is passed, as in "Pass decimal=" or "Pass block='donor'"."""
    if not _has_flag(name):
        return f"{name}=" if value is None else f"{name}={value!r}"
    return option(name) if value is None else f"{option(name)} {quoted(str(value))}"


def quoted(word: str) -> str:
    """A word for a shell. Double quotes work in all, Windows' too, unless they hold what one would expand."""
    if re.search(r"""["$`!\\]""", word):
        return shlex.quote(word)
    return word if shlex.quote(word) == word else f'"{word}"'


def in_formula(name: object) -> str:
    """A column's name as a formula takes it."""
    text = str(name)
    is_plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in text.split("."))
    return text if is_plain else f"`{text}`"


def either(in_python: str, in_command: str) -> str:
    """A remedy that differs by more than the spelling of an option."""
    return in_python if running_command() is None else in_command


def fewer_genes() -> str:
    """The remedy for most work that is too large."""
    return f"Choose fewer genes with {option('mask_var')}."
