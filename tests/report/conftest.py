import contextlib
import os
import shutil

import pytest
from browser import settled
from helpers import pipeline, reloaded
from playwright.sync_api import sync_playwright

import annggm as ag

OWN = ("file:", "blob:", "data:", "about:")


@pytest.fixture(scope="module")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def opened(chromium, tmp_path):
    @contextlib.contextmanager
    def page_of(adata, width=1300, **options):
        ag.write_report(adata, path := tmp_path / "report.html", **options)
        page, faults = chromium.new_page(viewport={"width": width, "height": 900}, offline=True), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith(OWN) or faults.append(request.url))
        page.goto(path.as_uri())
        yield settled(page)
        assert settled(page).evaluate("document.documentElement.scrollWidth") <= width
        page.close()
        assert not faults

    return page_of


@pytest.fixture(scope="session")
def ecoli(tmp_path_factory):
    contrast = ("evolved", "Endpoint", "No")
    with pytest.warns(UserWarning, match="nested in 'condition'"):
        adata = pipeline(ag.datasets.ecoli(n_genes=200), "~ evolved", contrast)
    with pytest.warns(UserWarning, match="nested in 'condition'"):
        ag.tl.drivers(adata, contrast, n_perms=20, empirical_null=False)
    ag.tl.gene_sets(adata, adata.var.groupby("operon").groups, min_size=3, alpha=0.5)
    ag.tl.edge_test(adata)
    ag.tl.modules(adata)
    ag.tl.rewiring(adata, contrast, n_perms=20)
    return reloaded(adata, tmp_path_factory.mktemp("report"))
