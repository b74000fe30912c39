"""Every reader of a user's file stops at an endless line, and at content that unpacks beyond reason."""

import gzip
import shutil
import tracemalloc

import pytest
from helpers import CASES, toy

import annggm as ag

LIMIT = 2**18


def in_10x_folder(name):
    def read(path):
        folder = shutil.copytree(CASES / "tenx", path.parent / "tenx")
        (folder / name).unlink()
        path.rename(folder / f"{name}.gz")
        ag.read_table(folder)

    return read


READERS = {
    "table": ag.read_table,
    "sample sheet": lambda path: ag.read_table(CASES / "counts.tsv", path),
    "GEO": ag.read_geo,
    "annotation": lambda path: ag.pp.annotate_genes(toy(), path),
    "sets": lambda path: ag.get.enrichment_df(toy(), ["g000"], path),
    "barcodes": in_10x_folder("barcodes.tsv"),
    "matrix": in_10x_folder("matrix.mtx"),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("piece", "cause"), [(b"%", "has a line of over"), (b"%\n", "unpacks to over")])
def test_an_endless_file_is_refused_in_little_memory(tmp_path, monkeypatch, reader, piece, cause):
    monkeypatch.setattr("annggm._text.rows._LONGEST_LINE", LIMIT)
    monkeypatch.setattr("annggm._text.rows._PIECE", LIMIT // 4)
    monkeypatch.setattr("annggm._text.rows._MOST_PACKED", 2)
    start = b"%%MatrixMarket matrix coordinate integer general\n" if reader == "matrix" else b""
    path = tmp_path / "endless.gtf.gz"
    path.write_bytes(gzip.compress(start) + gzip.compress(piece * 2**20) * 100)
    tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        READERS[reader](path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 2**20
