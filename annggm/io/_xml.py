"""Text for the XML formats. They are written as text, since a tree of elements takes ten times as long."""

from .._util.names import printable

DECLARATION = '<?xml version="1.0"?>\n'  # which means UTF-8
# A parser would turn the white space into spaces in an attribute, and a return into a line feed anywhere.
_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
)


def escaped(text: str) -> str:
    """For an element's content, or for an attribute in double quotes."""
    return printable(text).translate(_ESCAPES)
