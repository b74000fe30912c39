"""A command's files, written so that they appear together or not at all."""

import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._core.base.resources import release_freed_memory, require_writable
from .._inputs.lookup import Genes
from .._inputs.matrix import stored_bytes
from .._util.messages import info, listing
from .._util.options import runner
from ..io._atomic import write_together
from ..io._csv import write_csv
from ..io._graphml import require_xml
from ..io._stores import make_storable, write_h5ad
from ..io._xlsx import write_xlsx
from ._figures import Draw, write_figure
from ._sharing import Job, sharing

MAX_WORKBOOK_ROWS = 250_000
FIGURE_FORMATS = ("png", "pdf", "svg")


def _write_leanly(write: Callable[[Path], object], path: Path) -> None:
    release_freed_memory()
    write(path)


def _write_unchanged(adata: AnnData, path: Path) -> None:
    """Writing turns columns of text into categories, and later figures must see what the helper sees."""
    obs = adata.obs.copy()
    var = adata.var.copy()
    write_h5ad(adata, path)
    adata.obs = obs
    adata.var = var


class Output:
    """The folder of a command's results. Making one checks that they can be written."""

    def __init__(self, args: Namespace, h5ad: str, others: Sequence[str]) -> None:
        self._folder = args.out
        self._overwrite = args.overwrite
        self._figure_format = args.figure_format
        self._h5ad = self._folder / h5ad
        self._all = (self._h5ad, *(self._folder / name for name in others))
        self._writers: dict[Path, Callable[[Path], object]] = {}
        self._figures: dict[Path, Job] = {}
        self._workbooks: dict[Path, Job] = {}
        # Other systems cannot copy a process safely, and a program that calls the command may have threads.
        self._may_fork = args.owns_process and sys.platform == "linux" and runner(args.n_jobs).n_jobs > 1
        self._nearest_existing = next(filter(Path.exists, (self._folder, *self._folder.absolute().parents)))

        self._check_free()
        self._check_replaceable([value for value in vars(args).values() if isinstance(value, Path | str)])
        try:
            require_writable(self._nearest_existing)
        except OSError as error:
            raise OSError(f"--out: cannot write in {self._nearest_existing} ({error.strerror}).") from None

    def _check_replaceable(self, values: Sequence[Path | str]) -> None:
        """Any flag's value that names a file counts as an input, so that no new flag can be forgotten."""
        existing_inputs = list(filter(os.path.isfile, values))
        for path in filter(Path.exists, self._all):
            if path.is_dir() or any(map(path.samefile, existing_inputs)):
                raise FileExistsError(
                    f"{path} is an input or a folder, and will not be replaced. Choose another --out."
                )

    def _check_free(self) -> None:
        present = [path.name for path in self._all if path.exists()]
        if present and not self._overwrite:
            raise FileExistsError(
                f"{self._folder} already has {listing(present, 3)}. "
                "Pass --overwrite, or choose another --out."
            )

    def check(self, adata: AnnData, symbols: str | None) -> None:
        """Find out now whether these data could be written with the results."""
        make_storable(adata)
        require_xml([*adata.var_names, *Genes(adata, symbols).labels])
        needed = stored_bytes(adata)
        free = shutil.disk_usage(self._nearest_existing).free
        if needed > free:
            raise OSError(
                f"--out: the result needs over {needed / 1e6:,.0f} MB, "
                f"and {self._nearest_existing} has {free / 1e6:,.0f} MB free."
            )

    def add(self, name: str, write: Callable[[Path], object]) -> None:
        self._writers[self._folder / name] = write

    def add_table(self, stem: str, table: pd.DataFrame) -> None:
        self.add(f"{stem}.csv", partial(write_csv, table))
        if len(table) <= MAX_WORKBOOK_ROWS:
            self._workbooks[self._folder / f"{stem}.xlsx"] = partial(write_xlsx, table)

    def add_figure(self, stem: str, draw: Draw, *, is_large: bool = False) -> None:
        """Large figures go first, which leaves the small ones to even out the two processes' work."""
        kind = self._figure_format
        figure: dict[Path, Job] = {self._folder / f"{stem}.{kind}": partial(write_figure, draw, kind)}
        self._figures = figure | self._figures if is_large else self._figures | figure

    def write(self, adata: AnnData) -> None:
        """Write everything. The h5ad is renamed last, so it marks a complete set."""
        self._check_free()  # again: another job may have finished in the meantime
        self._folder.mkdir(parents=True, exist_ok=True)
        release_freed_memory()  # before a helper inherits it
        jobs = self._figures | self._workbooks
        with sharing(list(jobs.values()), may_fork=self._may_fork) as write_job:
            shared = {path: partial(write_job, at) for at, path in reversed(list(enumerate(jobs)))}
            writers = self._writers | {self._h5ad: partial(_write_unchanged, adata)} | shared
            write_together(
                {path: partial(_write_leanly, write) for path, write in writers.items()},
                replaces=self._all if self._overwrite else (),
                last=self._h5ad,
            )
        info(f"wrote {self._h5ad} and {len(writers) - 1} more files beside it")
