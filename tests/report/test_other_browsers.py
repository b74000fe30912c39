"""One journey through a report that is opened as a file, in Firefox and in WebKit."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import pipeline, toy
from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

import annggm as ag

pytestmark = pytest.mark.slow


def program(*names):
    path = next(filter(None, map(shutil.which, names)), None)
    return path or pytest.skip(f"needs {names[0]}")


@pytest.fixture
def firefox():
    options = webdriver.FirefoxOptions()
    options.binary_location = program("firefox", "firefox-esr")
    options.add_argument("--headless")
    with webdriver.Firefox(options, webdriver.FirefoxService(program("geckodriver"))) as driver:
        yield driver


@pytest.fixture
def webkit():
    """WebKitGTK has no headless mode, so it gets a screen of its own."""
    driver_path = program("WebKitWebDriver")
    options = webdriver.WebKitGTKOptions()
    options.binary_location = program(
        *map(str, Path("/usr/lib").glob("*/webkit2gtk-*/MiniBrowser")), "MiniBrowser"
    )
    options.add_argument("--automation")
    command = [program("Xvfb"), "-displayfd", "1", "-screen", "0", "1400x1000x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as screen:
        try:
            environment = os.environ | {"DISPLAY": f":{screen.stdout.readline().strip()}"}
            service = webdriver.WebKitGTKService(driver_path, env=environment)
            with webdriver.WebKitGTK(options, service) as driver:
                yield driver
        finally:
            screen.terminate()


@pytest.mark.parametrize("name", ["firefox", "webkit"])
def test_a_reader_chooses_searches_walks_and_goes_back(name, request, tmp_path):
    browser = request.getfixturevalue(name)
    adata = toy(60, 40, kind=list("xyz") * 20)
    adata.X[2::3, 10:20] += 3
    pipeline(adata, "~ group + kind", ag.get.contrasts(adata, "kind", against="x"))
    ag.tl.partners(adata, "~ group + kind")
    ag.tl.modules(adata)
    ag.tl.gene_sets(adata, {"tens": adata.var_names[10:20], "twenties": adata.var_names[20:30]})
    ag.write_report(adata, tmp_path / "report.html")

    def find(selector):
        # An error in a script leaves the page busy, and so fails here.
        WebDriverWait(browser, 60).until(lambda _: browser.find_elements("css selector", "[aria-busy=false]"))
        return browser.find_element("css selector", selector)

    browser.set_window_size(1300, 900)
    browser.get((tmp_path / "report.html").as_uri())
    Select(find("#comparison")).select_by_visible_text("z vs x")
    assert find("#gene-name").text == ag.get.differential_df(adata, comparison="z vs x").index[0]
    assert find("#set-name").text == "tens"
    find("#search").send_keys("g011")
    partner = ag.get.partners_df(adata, "g011")["gene_b"].iloc[0]
    find("#links-0-table td").click()
    assert find("#gene-name").text == partner
    assert len(find("#gene-values").find_elements("css selector", ".point")) == adata.n_obs
    browser.back()
    WebDriverWait(browser, 10).until(lambda _: find("#gene-name").text == "g011")
