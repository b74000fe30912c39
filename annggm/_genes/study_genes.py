"""The names by which a study's genes can be found in a list of genes."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from anndata import AnnData

from .._inputs.lookup import ORIGINAL_NAME, SYMBOL_SOURCE, Genes, symbol_parts
from .identifiers import OTHER_SPECIES, joined_parts, kind_of, without_version
from .organisms import HUMAN, ORIGINS, OrganismInDoubtError, checked_organism, find_organism
from .shipped import gene_table

Keys = list[list[str]]  # for each gene of `.var`, the names that stand for it


def _keys(names: Iterable[str]) -> Keys:
    return [sorted(map(without_version, symbol_parts(name))) for name in names]


def recorded_organism(adata: AnnData) -> str | None:
    """That whose shipped table gave the symbols."""
    origins = set(adata.var[SYMBOL_SOURCE].unique()) if SYMBOL_SOURCE in adata.var else set()
    return next((name for name, origin in ORIGINS.items() if origin in origins), None)


class StudyGenes:
    """The genes of `.var`. Whatever is worked out is kept, since each comparison asks again."""

    def __init__(self, adata: AnnData, gene_symbols: str | None = None, organism: str | None = None) -> None:
        self.known = Genes(adata, gene_symbols)
        self._given = checked_organism(organism) or recorded_organism(adata)
        self._names = adata.var.get(ORIGINAL_NAME, self.known.names)

    @cached_property
    def _columns(self) -> list[list[str]]:
        names = list(map(str, self._names))
        symbols = [] if self.known.symbols is None else [self.known.symbols.tolist()]
        return [*symbols, names, *joined_parts(names)]

    @cached_property
    def _found(self) -> str | OrganismInDoubtError | None:
        try:
            return find_organism(self._columns, self._given)
        except OrganismInDoubtError as error:
            return error

    @property
    def organism(self) -> str | None:
        """None if it is not shipped, or is in doubt."""
        return self._found if isinstance(self._found, str) else None

    @property
    def doubt(self) -> OrganismInDoubtError | None:
        """For a caller that turns out to need the organism."""
        return self._found if isinstance(self._found, OrganismInDoubtError) else None

    @property
    def is_of_other_species(self) -> bool:
        """Whether its IDs are of an organism that is not shipped."""
        return self.organism is None and any(kind_of(names) == OTHER_SPECIES for names in self._columns)

    @cached_property
    def as_written(self) -> list[Keys]:
        """By symbol, by name, and by each part of joined names."""
        return [_keys(column) for column in self._columns]

    @cached_property
    def by_current_symbol(self) -> Keys:
        """From the first of a gene's names that the organism's table knows. Others stay as they are."""
        assert self.organism is not None
        table = gene_table(self.organism)

        def current(name: str) -> str | None:
            symbol = table.current(name)
            # If the study has both names, it takes them for two genes.
            return None if name in table.by_former_name and symbol in self._all_names else symbol

        def of_gene(columns: tuple[list[str], ...]) -> Iterator[list[str]]:
            for names in columns:
                if any(map(current, names)):
                    yield [current(name) or name for name in names]
            yield columns[0]

        return [next(of_gene(columns)) for columns in zip(*self.as_written, strict=True)]

    @cached_property
    def by_orthologue(self) -> Keys:
        """By human symbol."""
        assert self.organism is not None
        human: Mapping[str, list[str]] = gene_table(self.organism).orthologues
        return [[each for name in names for each in human.get(name, ())] for names in self.by_current_symbol]

    @cached_property
    def _all_names(self) -> set[str]:
        return {name for keys in self.as_written for names in keys for name in names}

    def is_gene(self, name: str) -> bool:
        """Whether it is one of the study's names, or an ID or symbol that could be matched to those."""
        plain = without_version(name)
        if plain in self._all_names:
            return True
        organisms = {self.organism or HUMAN, HUMAN} if self.organism or self.doubt else ()
        return any(plain in table.symbols or plain in table.by_id for table in map(gene_table, organisms))
