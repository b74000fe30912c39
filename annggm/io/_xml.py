"""Text for the XML formats. They are written as text, since a tree of elements takes ten times as long."""

import re

from .._util.names import printable

DECLARATION = '<?xml version="1.0"?>\n'  # which means UTF-8
# A parser would turn the white space into spaces in an attribute, and a return into a line feed anywhere.
_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
)
_PLAIN = re.compile(r"[ !#-%'-;=?-~]*")  # printable ASCII without those


def escaped(text: str) -> str:
    """For an element's content, or for an attribute in double quotes."""
    if _PLAIN.fullmatch(text):  # as nearly all are, and the check is far quicker
        return text
    return printable(text).translate(_ESCAPES)
