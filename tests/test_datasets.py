import functools
import gzip
import http.server
import shutil
import threading

import numpy as np
import pytest
from helpers import assert_same, outside, snapshot

import annggm as ag
from annggm import datasets


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a local server offers in place of the real hosts."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        for name, path in (
            ("_GALACTOSE_URL", ""),
            ("_SMOKING_URL", "/series.gz"),
            ("_PLATFORM_URL", "/platform.gz"),
        ):
            monkeypatch.setattr(datasets, name, url + path)
        monkeypatch.setenv("ANNGGM_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_bladder():
    adata = ag.datasets.bladder()
    assert adata.shape == (57, 22283)
    assert adata.X[0, 0] == np.float32(10.11516988800105)
    assert adata.obs["cancer"].value_counts().to_dict() == {"Cancer": 40, "Biopsy": 9, "Normal": 8}
    assert all(dtype == "category" for dtype in adata.obs.dtypes)
    assert ag.datasets.bladder(n_genes=10).X.var(axis=0).min() == pytest.approx(
        np.sort(adata.X.var(axis=0))[-10]
    )


def test_galactose_is_downloaded_once(served):
    for name in ("gal_all.rda", "true.member.rda"):
        shutil.copy(outside(f"{name}"), served)
    expected = snapshot(ag.datasets.galactose(path=outside("galactose.csv")))
    assert_same(snapshot(ag.datasets.galactose()), expected)
    assert_same(snapshot(ag.datasets.galactose(path=served)), expected)
    shutil.rmtree(served)
    assert_same(snapshot(ag.datasets.galactose()), expected)


def test_a_failed_or_altered_download_is_not_kept(served, tmp_path):
    with pytest.raises(OSError, match="path="):
        ag.datasets.galactose()
    (served / "gal_all.rda").write_text("something else")
    with pytest.raises(ValueError, match="SHA256"):
        ag.datasets.galactose()
    assert not list((tmp_path / "cache").iterdir())


def test_a_proxys_page_is_not_kept(served, tmp_path):
    (served / "series.gz").write_text("<html>Please log in</html>")
    with pytest.raises(OSError, match="proxy.*path="):
        ag.datasets.smoking()
    assert not list((tmp_path / "cache").iterdir())
    (tmp_path / "cache/series.gz").write_text("<html>Kept by an earlier release</html>")
    (served / "series.gz").write_bytes(gzip.compress(b"data"))
    assert gzip.decompress(datasets._fetch(datasets._SMOKING_URL).read_bytes()) == b"data"


def test_smoking(served):
    shutil.copy(outside("GSE994_series_matrix.txt.gz"), served / "series.gz")
    shutil.copy(outside("GPL96.txt.gz"), served / "platform.gz")
    adata = ag.datasets.smoking()
    assert (adata.shape, adata.X[0, 0], adata.var.loc["205623_at", "symbol"]) == (
        (75, 22215),
        1716.7,
        "ALDH3A1",
    )
    assert adata.obs["smoking"].value_counts().to_dict() == {"current": 34, "never": 23, "former": 18}
    assert all(
        status in title.lower()
        for status, title in zip(adata.obs["smoking"], adata.obs["title"], strict=True)
    )
    with pytest.raises(ValueError, match="not the series matrix of GSE994"):
        ag.datasets.smoking(path=outside("formats/GSE285754_series_matrix.txt.gz"))
