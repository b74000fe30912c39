"""Find genes by name or by symbol."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData
from pandas.api.types import is_numeric_dtype

from .._core.base.arrays import Bools, Ints
from .._core.base.wording import setting
from .._util import options
from .._util.messages import listing, suggest
from .._util.names import strings
from .annotation import column

_SYMBOLS = (
    "symbol",
    "genesymbol",
    "genesymbols",
    "hgncsymbol",
    "mgisymbol",
    "approvedsymbol",
    "genename",
    "genenames",
    "externalgenename",
    "genes",
    "featurename",
)
NO_SYMBOL = {"", "-", "---", "NA"}
ORIGINAL_NAME = "original_name"  # the command's column of the names that it had to make unique
# `pp.annotate_genes` writes this column beside "symbol". Being in `.var`, it follows the genes into a new
# AnnData.
SYMBOL_SOURCE = "symbol_source"


def plain_heading(heading: Any) -> str:
    """Its letters, in lower case."""
    return "".join(filter(str.isalpha, str(heading))).lower()


def without_false_nans(symbols: list[str]) -> list[str]:
    """One gene of the fly is called nan. Several are missing values that were turned into text."""
    if symbols.count("nan") < 2:
        return symbols
    return ["" if symbol == "nan" else symbol for symbol in symbols]


def symbols_among(headings: Iterable[Any]) -> Any:
    """The heading that says that its column holds symbols, if any."""
    plain = {plain_heading(name): name for name in headings}
    return next((plain[name] for name in _SYMBOLS if name in plain), None)


def is_annotated(adata: AnnData) -> bool:
    """Whether `pp.annotate_genes` has run."""
    return "symbol" in adata.var and SYMBOL_SOURCE in adata.var


def symbol_column(adata: AnnData) -> str | None:
    """The column of `.var` whose name says that it holds symbols, if any."""
    if is_annotated(adata):
        return "symbol"
    return symbols_among(name for name, kind in adata.var.dtypes.items() if not is_numeric_dtype(kind))


def symbol_parts(symbol: str) -> set[str]:
    """GEO lists the several genes of one probe as "A /// B"."""
    return {part.strip() for part in symbol.split("///")} - NO_SYMBOL


class Genes:
    """The names along one axis, and optionally their symbols."""

    def __init__(self, adata: AnnData, gene_symbols: str | None = None, axis: str = "var") -> None:
        self._noun = "gene" if axis == "var" else "sample"
        self.names = getattr(adata, axis).index.to_numpy(object)
        self.symbols = None
        if gene_symbols is None and axis == "var":
            gene_symbols = symbol_column(adata)
        if gene_symbols is not None:
            values = column(adata, axis, gene_symbols, "gene_symbols").astype(object)
            texts = [str(value) for value in values.where(values.notna(), "")]
            self.symbols = np.array(without_false_nans(texts), dtype=object)

    @classmethod
    def with_names(cls, names: Iterable[str], symbols: Iterable[str] | None) -> "Genes":
        """For genes that need not be in an AnnData."""
        genes = cls(AnnData())
        genes.names = strings(names)
        genes.symbols = None if symbols is None else strings(symbols)
        return genes

    @cached_property
    def labels(self) -> Any:
        """What to show for each gene: its symbol if it has one, else its name."""
        return self.names if self.symbols is None else np.where(self.symbols != "", self.symbols, self.names)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        by_name: dict[str, list[int]] = {}
        by_symbol: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            by_name.setdefault(name, []).append(at)
        for at, symbol in enumerate([] if self.symbols is None else self.symbols):
            for part in {symbol, *symbol_parts(symbol)} - {""}:
                by_symbol.setdefault(part, []).append(at)
        return by_symbol | by_name

    def matches(self, gene: Any) -> list[int]:
        """The positions that have this name or, failing that, this symbol."""
        return self._positions.get(str(gene), [])

    def find(self, gene: Any) -> int:
        """The one position that `gene` stands for."""
        found = self.matches(gene)
        if not found:
            message = f"There is no {self._noun} {str(gene)!r}. {suggest(gene, self._positions)}"
            if self.symbols is None and self._noun == "gene":
                message += f" For a symbol, pass {setting('gene_symbols')}, or run pp.annotate_genes."
            raise ValueError(message)
        if len(found) > 1:
            matches = listing((f"{self.names[at]} (position {at})" for at in found), 20)
            repeated = len(set(self.names[found])) < len(found)
            remedy = "Make the names unique before fitting." if repeated else "Use one of these names."
            raise ValueError(f"{str(gene)!r} is ambiguous: it matches {matches}. {remedy}")
        return found[0]

    def find_all(self, genes: str | Iterable[Any]) -> Ints:
        """The positions of one gene or several, without repeats."""
        found = dict.fromkeys(self.find(gene) for gene in options.as_list(genes))
        return np.array(list(found), dtype=np.int64)

    def share_symbol(self, first: Ints, second: Ints) -> Bools:
        """For each pair, whether both stand for one gene."""
        if self.symbols is None:
            return np.zeros(first.size, bool)
        parts = [symbol_parts(symbol) for symbol in self.symbols]
        return np.array([not parts[a].isdisjoint(parts[b]) for a, b in zip(first, second, strict=True)], bool)

    def same_gene(self, first: Ints, second: Ints) -> dict[str, Bools]:
        """The column that marks pairs of probes of one gene, if the genes have symbols."""
        return {} if self.symbols is None else {"same_gene": self.share_symbol(first, second)}

    def columns(self, positions: Ints, suffix: str = "") -> dict[str, Any]:
        """The columns `gene` and, if there are symbols, `symbol` of a table."""
        table = {f"gene{suffix}": self.names[positions]}
        if self.symbols is not None:
            table[f"symbol{suffix}"] = self.symbols[positions]
        return table
