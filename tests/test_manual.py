"""Every code block of the README and the manual runs, and prints what the page says that it prints."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import outside

import annggm as ag
from annggm.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?ms)^```(\S*)\n(.*?)^```$")


def blocks_of(page):
    """Each block's language and text, without Sphinx's directives."""
    found = BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))
    return [(language, text) for language, text in found if not language.startswith("{")]


def commands_of(script):
    lines = script.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


PAGES = [
    page
    for page in ("README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md")))
    if blocks_of(page)
]


def write_users_files():
    """Small stand-ins for the files that the examples take to be the reader's own."""
    cells = ag.sim.cells()
    cells.write_h5ad("cells.h5ad")

    guided = ag.sim.cells(n_donors=4, n_cells=20)
    guided.obs["replicate"] = guided.obs["donor"]
    guided.obs["target"] = np.resize(["non-targeting", "gene_0", "gene_1", "unmeasured"], guided.n_obs)
    guided.write_h5ad("screen.h5ad")

    bulk = ag.pp.pseudobulk(cells, "sample")
    bulk.to_df().T.astype(int).to_csv("counts.tsv", sep="\t")
    dex = np.where(bulk.obs["condition"] == "treated", "trt", "untrt")
    pd.DataFrame({"cell": bulk.obs["donor"], "dex": dex}).to_csv("samples.csv", index_label="sample")

    atlas = sc.datasets.pbmc68k_reduced().raw.to_adata()
    atlas.obs["sample"] = np.resize(["a", "b"], atlas.n_obs)
    atlas.obs["total_counts"] = atlas.obs["n_counts"]
    atlas.var["highly_variable"] = np.arange(atlas.n_vars) % 3 == 0
    atlas.write_h5ad("atlas.h5ad")

    cohort = ag.datasets.bladder(n_genes=200)
    cohort.obs["group"] = np.where(cohort.obs["cancer"] == "Cancer", "case", "control")
    cohort.write_h5ad("cohort.h5ad")

    cultures = ag.datasets.ecoli(n_genes=40)
    n_replicates = cultures.obs.groupby("condition", observed=True).transform("size")
    duplicates = cultures[n_replicates == 2]
    duplicates[:24].copy().write_h5ad("arrays.h5ad")


def run_script(script):
    for words in commands_of(script):
        if words[0] == "annggm":
            assert main(words[1:]) == 0, words
        else:  # a test cannot run `make`, so CI's own script must
            assert " ".join(words) in (ROOT / ".ci/run").read_text(encoding="utf-8")


# The guide tells of this warning. Any other fails the test, since examples must be sound practice.
@pytest.mark.filterwarnings("ignore:.* genes have missing values")
@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_users_files()
    names = {}
    printed = ""
    for language, text in blocks_of(page):
        if language == "text":
            assert printed.split() == text.split(), printed
            continue
        assert language in ("python", "sh", "bat")
        if language == "bat":  # the workflow runs these on Windows
            workflow = next((ROOT / ".github/workflows").iterdir()).read_text(encoding="utf-8")
            assert all(line in workflow for line in text.splitlines())
            continue
        if language == "python":
            exec(compile(text, page, "exec"), names)
        else:
            run_script(text)
        printed = capsys.readouterr().out
    plt.close("all")


@pytest.mark.slow
def test_the_readmes_command_gives_its_headline_on_airway(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.read_csv(outside("airway/counts.csv.gz")).to_csv("counts.tsv", sep="\t", index=False)
    pd.read_csv(outside("airway/samples.csv.gz")).to_csv("samples.csv", index=False)
    [script] = [text for _, text in blocks_of("README.md") if text.startswith("annggm run")]
    run_script(script)
    n_called = pd.read_csv("results/differential.csv")["de"].sum()
    assert f"{n_called:,} genes" in (ROOT / "README.md").read_text(encoding="utf-8")
