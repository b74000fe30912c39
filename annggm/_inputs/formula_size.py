"""Refuse a formula that is short to write, and would take for ever to expand."""

from typing import Any

_MOST_TERMS = 1000
_MOST_PRODUCTS = 20_000  # before equal ones are merged; so many take the parser about a second
_MOST_FACTORS = 10  # of one term; coding it goes through every subset of them
_LONGEST_FACTOR = 1000  # letters; Python's own parser recurses once for each operator


def _products(symbol: str, counts: list[int], exponent: str) -> int:
    """At most how many terms an operator makes, from those of its operands."""
    if len(counts) != 2:
        return sum(counts)
    left, right = counts
    if symbol == "**" and exponent.isdecimal():
        return int(max(left, 2) ** min(int(exponent), _MOST_PRODUCTS.bit_length()))
    if symbol == ":":
        return left * right
    return left + right + (left * right if symbol == "*" else 0)


def why_too_large_to_parse(formula: str) -> str | None:
    """The limit that a formula exceeds, if any. Its syntax tree is quick to make."""
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos.tokenize import tokenize

    if any(len(token.token) > _LONGEST_FACTOR for token in tokenize(formula)):
        return f"One part of it has over {_LONGEST_FACTOR:,} letters. Compute that as a column of .obs."
    nodes: list[Any] = [DefaultFormulaParser().get_ast(formula)]
    for node in nodes:  # it grows as it goes, since a long sum is too deep for recursion
        nodes += getattr(node, "args", ())
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        if not hasattr(node, "args"):
            counts[id(node)] = 1
            continue
        exponent = getattr(node.args[-1], "token", "") if node.args else ""
        counts[id(node)] = _products(node.operator.symbol, [counts[id(each)] for each in node.args], exponent)
        if counts[id(node)] > _MOST_PRODUCTS:
            return f"It multiplies out to over {_MOST_PRODUCTS:,} terms. Use fewer interactions."
    return None


def why_too_large(terms: Any) -> str | None:
    """The limit that a parsed formula exceeds, if any."""
    if len(terms) > _MOST_TERMS:
        return f"It has {len(terms):,} terms, and the limit is {_MOST_TERMS:,}."
    if any(len(term.factors) > _MOST_FACTORS for term in terms):
        return f"It has an interaction of more than {_MOST_FACTORS} factors, which is the limit."
    return None
