"""Text as it is stored in an h5ad."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def safe_name(text: str) -> str:
    """`text` as it can be used for an HDF5 key."""
    if text in ("", ".", "_index"):
        return f"{text}_"
    return re.sub(r"[/\\\x00-\x1f]", "_", text)


def strings(values: Iterable[Any]) -> Any:
    """Text in the array form that h5ad gives back."""
    return np.array([str(value) for value in values], dtype=object)


def digest(values: Iterable[Any]) -> str:
    """A hash of labels, in order, that does not depend on their dtype."""
    return hashlib.sha256("\0".join(map(str, values)).encode(errors="replace")).hexdigest()


def unique_keys(names: Iterable[str]) -> list[str]:
    """Column names that h5ad can store. A repeated one gets the suffix _2, _3 and so on."""
    keys: dict[str, None] = {}
    for name in map(safe_name, names):
        key = name
        number = 1
        while key in keys:
            number += 1
            key = f"{name}_{number}"
        keys[key] = None
    return list(keys)


def printable(text: str) -> str:
    """With a mark in place of each character that XML, and so SVG, cannot hold."""
    return NOT_XML.sub("\ufffd", text)
