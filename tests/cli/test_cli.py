import gzip
import re
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import anndata
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import assert_same_results, pipeline, toy, wrap
from scipy import sparse

import annggm as ag
from annggm.cli import main

NAMES = ["=1+1", "1-Mar", "@x", "007"]
RUN = ["run", "table.csv", "--samples", "sheet.csv", "--design", "~ group", "--contrast", "group", "b", "a"]
RUN += ["--kmax", "2", "--n-perms", "199", "--n-refits", "10", "--out", "out", "--quiet"]


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("annggm.cli._figures._DPI", 40)  # the figures' content is tested on its own
    adata = toy(30, 40, condition=[f"c{k // 3}" for k in range(30)])
    adata.var_names = [*NAMES, *adata.var_names[4:]]
    adata.to_df().T.to_csv("table.csv")
    adata.obs.iloc[::-1].to_csv("sheet.csv")
    adata.copy().write_h5ad("input.h5ad")
    return adata


def test_run_writes_what_the_library_computes(adata, tmp_path, capsys):
    assert main(RUN) == 0
    assert_same_results(pipeline(adata), anndata.read_h5ad("out/result.h5ad"))
    assert re.match(
        r"(?s)\d+ of 40 genes are differentially expressed.*candidate drivers.*edges", capsys.readouterr().out
    )
    assert len(list(tmp_path.glob("out/*.png"))) == 12
    ag.tl.drivers(adata, ("group", "b", "a"))
    np.testing.assert_allclose(pd.read_csv("out/drivers.csv")["pval"], ag.get.drivers_df(adata)["pval"])
    assert "<h1>Genes that change with group: b vs a</h1>" in (tmp_path / "out/report.html").read_text(
        encoding="utf-8"
    )
    assert len(nx.read_graphml("out/network.graphml")) == 40
    assert {"'=1+1", "'@x"} <= set(pd.read_csv("out/differential.csv")["gene"])
    cells = {row[0].value: row[0].data_type for row in openpyxl.load_workbook("out/differential.xlsx").active}
    assert [cells[name] for name in NAMES] == ["s"] * 4

    before = (tmp_path / "out/result.h5ad").read_bytes()
    assert main(RUN) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([RUN[0], "out/result.h5ad", *RUN[2:], "--overwrite"]) == 1
    assert (tmp_path / "out/result.h5ad").read_bytes() == before
    assert main([RUN[0], "input.h5ad", *RUN[4:], "--overwrite", "--kmax", "0"]) == 0
    assert not (tmp_path / "out/neighborhood.png").exists()


@pytest.mark.slow
def test_every_flag_reaches_its_step(adata, tmp_path):
    flags = "--gamma 0.5 --seed 7 --edge-fdr 0.3 --variance-by group --rewiring --figure-format svg"
    assert main([*RUN, *flags.split(), "--direct", "--merge", "0.5"]) == 0
    result = anndata.read_h5ad("out/result.h5ad")
    graph = {"gamma": 0.5, "fdr": 0.3, "direct": True, "rng": 7}
    expected = pipeline(adata, graph=graph, rng=7, variance_by="group")
    assert result.uns["modules"]["params"]["merge"] == 0.5
    assert_same_results(expected, result)
    assert [result.uns[key]["params"]["rng"] for key in ("ggm", "diff", "modules", "rewiring")] == [7] * 4
    assert {"rewiring.csv", "modules.xlsx", "gene_pair.svg"} <= {path.name for path in tmp_path.glob("out/*")}
    assert pd.read_csv("out/edges.csv")["qval_direct"].max() <= 0.3
    assert main([RUN[0], shutil.copy("out/result.h5ad", "again.h5ad"), *RUN[4:], "--overwrite"]) == 0
    assert not [*tmp_path.glob("out/*.svg"), *tmp_path.glob("out/rewiring*")]


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.slow
def test_raw_counts_of_a_small_study_get_tmm(adata, capsys, n):
    counts = ag.datasets.kidney_liver()[:n, :600].copy()
    counts.write_h5ad("counts.h5ad")
    command = ["run", "counts.h5ad", "--design", "~ tissue", "--contrast", "tissue", "--out", "out"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "scaled by TMM" in printed.err
    assert "overall" not in printed.out
    assert "matched a symbol" in printed.err
    assert not re.search("warning.*(edges|network)|network", printed.out)
    assert not re.search("warning.*(edges|network)", printed.err)
    assert "symbol" in pd.read_csv("out/differential.csv")
    assert re.search("no drivers: .* too few.*Pass --reference", printed.err)
    assert not re.search("GFLOP|dense core", printed.err)
    assert "values are raw counts" in Path("out/report.html").read_text(encoding="utf-8")
    ag.pp.normalize_counts(counts, "~ tissue")
    ag.tl.differential(counts, "tissue", design="~ tissue")
    np.testing.assert_allclose(
        anndata.read_h5ad("out/result.h5ad").var["diff_de_pval"], counts.var["diff_de_pval"]
    )
    assert main([*command, "--normalize", "none", "--overwrite"]) == 0
    assert anndata.read_h5ad("out/result.h5ad").X.max() > 1000


@pytest.mark.slow
def test_cells_are_summed_and_a_reference_gives_dc(adata):
    rng, donor = np.random.default_rng(0), np.arange(240) % 6
    rates = np.exp(1 + 0.3 * toy(6, 40, 1).X)[donor]
    cells = wrap(
        sparse.csr_matrix(rng.poisson(rates)), donor=[f"d{k}" for k in donor], kind=["T"] * 120 + ["B"] * 120
    )
    cells.write_h5ad("cells.h5ad")
    ag.tl.graph(toy(60, 40, 2), "~ group", copy=True).write_h5ad("reference.h5ad")
    flags = "--subset kind T --pseudobulk donor --reference reference.h5ad"
    assert main([RUN[0], "cells.h5ad", *RUN[4:], *flags.split()]) == 0
    result = anndata.read_h5ad("out/result.h5ad")
    np.testing.assert_array_equal(result.layers["counts"][0], np.ravel(cells.X[:120:6].sum(axis=0)))
    assert result.var[["diff_dc_pval", "drivers_pval"]].notna().all(axis=None)


@pytest.mark.slow
def test_symbols_sets_and_the_reports_flags(adata):
    adata.X[:, 30:] += np.random.default_rng(1).normal(0, 3, (30, 1))  # a module, which does not respond
    adata.to_df().T.to_csv("table.csv")
    pd.DataFrame({"id": adata.var_names, "symbol": [f"S{at}" for at in range(40)]}).to_csv("symbols.csv")
    Path("sets.gmt").write_text("start\t\tS0\tS1\tS2\tS3\tS4\nend\t\tS35\tS36\tS37\tS38\tS39\n")
    flags = (
        "--annotation symbols.csv --gene-sets sets.gmt --min-size 5 --modules --title Mine --color-by "
        "condition"
    )
    assert main([*RUN, *flags.split()]) == 0
    assert pd.read_csv("out/gene_sets.csv")["set"].tolist() == ["start", "end"]
    modules = anndata.read_h5ad("out/result.h5ad").var["modules"]
    assert pd.read_csv("out/module_sets.csv")["overlap"].sum() == modules.iloc[np.r_[:5, 35:40]].count() > 0
    assert pd.read_csv("out/differential.csv")["symbol"][0] in ("S0", "S1", "S2")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("<h1>Mine</h1>", '"factor":"condition"', "taken from symbols.csv"))


def test_each_cell_type_is_tested(adata, capsys):
    cells = ag.sim.cells()
    cells.write_h5ad("cells.h5ad")
    Path("sets.gmt").write_text("\t".join(["first", "", *cells.var_names[:20]]))
    flags = "--groupby cell_type --pseudobulk donor condition --design ~donor+condition --contrast condition"
    assert main(["run", "cells.h5ad", *flags.split(), "--gene-sets", "sets.gmt", "--out", "out"]) == 0
    assert "most in A" in capsys.readouterr().out.splitlines()[0]
    ag.tl.pseudobulk_de(cells, "cell_type", "condition", sample="sample", design="~ donor + condition")
    expected = ag.get.pseudobulk_de_df(cells)["pval"]
    np.testing.assert_allclose(pd.read_csv("out/pseudobulk_de.csv")["pval"], expected)
    np.testing.assert_allclose(
        ag.get.pseudobulk_de_df(anndata.read_h5ad("out/result.h5ad"))["pval"], expected
    )
    assert pd.read_csv("out/gene_sets.csv")["group"].tolist() == list("ABC")


@pytest.mark.slow
def test_a_reference_without_a_network_gives_drivers(adata):
    toy(6, 40, 1).write_h5ad("small.h5ad")
    toy(60, 40, 2).write_h5ad("reference.h5ad")
    assert main([RUN[0], "small.h5ad", *RUN[4:], "--reference", "reference.h5ad"]) == 0
    result = anndata.read_h5ad("out/result.h5ad")
    assert result.var["diff_dc_pval"].isna().all()
    assert result.uns["drivers"]["reference_samples"] == 60


@pytest.mark.slow
def test_a_gene_with_a_gap_gets_de(adata):
    adata.X[3, 5] = np.nan
    adata.to_df().T.to_csv("table.csv")
    assert main(RUN) == 0
    row = pd.read_csv("out/differential.csv", index_col=0).loc["g005"]
    assert row[["de_pval", "dc_pval"]].notna().tolist() == [True, False]


@pytest.mark.slow
def test_counts_can_be_normalised(adata):
    counts = np.round(np.exp(adata.to_df() + 4))
    counts.T.to_csv("table.csv")
    assert main([*RUN, "--normalize", "logcpm", "--contrast", "group"]) == 0
    expected = np.log2(counts.div(counts.sum(axis=1), axis=0) * 1e6 + 1)
    np.testing.assert_allclose(anndata.read_h5ad("out/result.h5ad").layers["normalized"], expected)


@pytest.mark.parametrize("method", ["log2", "quantile"])
@pytest.mark.slow
def test_intensities_can_be_normalised(adata, method):
    intensities = np.exp(adata.to_df() + 4)
    intensities.T.to_csv("table.csv")
    assert main([*RUN, "--normalize", method]) == 0
    expected = np.log2(intensities.to_numpy() + 1)
    if method == "quantile":
        expected = np.sort(expected).mean(axis=0)[expected.argsort().argsort()]
    np.testing.assert_allclose(anndata.read_h5ad("out/result.h5ad").layers["normalized"], expected)


@pytest.mark.filterwarnings("always")
def test_running_out_of_memory_is_named_and_deprecations_are_not_shown(adata, capsys, monkeypatch):
    def fail(*_, **__):
        warnings.warn("old", FutureWarning, stacklevel=1)
        raise MemoryError

    monkeypatch.setattr(ag.tl, "graph", fail)
    assert main(RUN) == 1
    assert capsys.readouterr().err.startswith("annggm: error: Out of memory.")


@pytest.mark.slow
def test_correp(adata, tmp_path):
    assert (
        main(
            [
                "correp",
                "input.h5ad",
                "--groupby",
                "condition",
                "--out",
                "out",
                "--test",
                "lrt",
                "--n-boot",
                "40",
                "--n-clusters",
                "3",
            ]
        )
        == 0
    )
    expected = ag.tl.correp(ag.pp.stack_replicates(adata, "condition"), copy=True)
    np.testing.assert_array_equal(
        anndata.read_h5ad("out/correp.h5ad").varp["correp"], expected.varp["correp"]
    )
    assert pd.read_csv("out/correlations.csv").shape == (780, 7)
    assert nx.read_graphml("out/correp.graphml").number_of_edges() == 780
    assert len(list(tmp_path.glob("out/*.png"))) == 4


@pytest.mark.slow
def test_the_demos_files_and_its_knock_out(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("annggm.cli._output.Output.add_figure", lambda *_: None)
    for cohort in ("_evolution", "_bladder"):
        monkeypatch.setattr(f"annggm.cli._demo.{cohort}", lambda *_: pipeline(toy()))
    assert main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    assert "fur is the likeliest driver" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*report.html"))) == len(list(tmp_path.glob("*.h5ad"))) == 3


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    adata, printed = anndata.read_h5ad(tmp_path / "bladder.h5ad"), capsys.readouterr()
    assert (adata.n_vars, adata.uns["ggm"]["fit"]["converged"], printed.err) == (5000, True, "")
    assert ag.get.differential_df(adata).index[0] in printed.out
    assert printed.out.endswith(f"{tmp_path / 'report.html'}\n")
    assert printed.out.splitlines()[1].startswith("fur is the likeliest driver")
    assert "<h1>Bladder" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "gadB" in pd.read_csv(tmp_path / "ecoli_module_genes.csv")["target"].tolist()


@pytest.mark.parametrize(
    ("source", "extra", "message"),
    [
        ("absent.csv", [], "no file absent.csv"),
        ("cut.gz", [], "truncated"),
        ("text.h5ad", [], "not an h5ad"),
        ("table.csv", ["--design", "~ gruop"], "Did you mean 'group'"),
        ("table.csv", ["--contrast", "group", "b", "z"], "no sample has"),
        ("table.csv", ["--contrast", "group", "b"], "FACTOR LEVEL REFERENCE"),
        ("table.csv", ["--contrast", "group", "--rewiring"], "takes one comparison"),
        ("table.csv", ["--each", "gruop"], "no column 'gruop'"),
        (
            "table.csv",
            ["--each", "condition"],
            "comparison 'c1 vs c0': --contrast: 'condition' is not in the design",
        ),
        ("table.csv", ["--block", "donor"], "no column 'donor'"),
        ("table.csv", ["--gene-symbols", "name"], "no column 'name'"),
        ("table.csv", ["--normalize", "log2"], "negative"),
        ("table.csv", ["--out", "table.csv/out"], "cannot write"),
        ("table.csv", ["--subset", "group", "z"], "no sample has"),
        ("table.csv", ["--reference", "absent.h5ad"], "no file absent.h5ad"),
        ("table.csv", ["--variance-by", "gruop"], "no column 'gruop'"),
        ("table.csv", ["--rewiring", "--subset", "condition", "c0", "c1"], "at least 5 samples"),
        ("table.csv", ["--pseudobulk", "condition"], "negative"),
        ("table.csv", ["--annotation", "absent.gtf"], "no file absent.gtf"),
        ("table.csv", ["--gene-sets", "absent.gmt"], "no file absent.gmt"),
        ("table.csv", ["--gene-sets", "go"], "another species"),
        ("table.csv", ["--groupby", "group"], "needs --pseudobulk"),
        (
            "table.csv",
            ["--groupby", "group", "--pseudobulk", "condition", "--modules"],
            "not go with --kmax, --modules",
        ),
        ("table.csv", ["--color-by", "gruop"], "no column 'gruop'"),
        ("table.csv", ["--alpha", "5"], "--alpha"),
        ("table.csv", ["--n-perms", "many"], "--n-perms"),
    ],
)
def test_bad_input_is_one_line_before_any_work(adata, tmp_path, capsys, monkeypatch, source, extra, message):
    (tmp_path / "cut.gz").write_bytes(gzip.compress((tmp_path / "table.csv").read_bytes())[:-99])
    (tmp_path / "text.h5ad").write_text("gene,a\n")
    monkeypatch.setattr(ag.tl, "graph", lambda *_, **__: pytest.fail("the long work started"))
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main([RUN[0], source, *RUN[2:], *extra]))
    lines = capsys.readouterr().err.splitlines()
    assert stopped.value.code == (2 if message.startswith("--") else 1)
    assert len(lines) == 1
    assert message in lines[0]
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without these signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGHUP"])
def test_a_killed_command_leaves_nothing_that_looks_complete(adata, tmp_path, name):
    stop = getattr(signal, name)
    script = f"""
import os, sys, anndata
from annggm.cli import main
def write_part(self, path):
    path.write_text("part of a file")
    os.kill(os.getpid(), {int(stop)})
anndata.AnnData.write_h5ad = write_part
sys.exit(main({RUN!r}))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=False).returncode in (
        -9,
        130,
    )
    left = [path.name for path in (tmp_path / "out").iterdir()]
    assert all(name.startswith(".") and name.endswith(".partial") for name in left)
    assert bool(left) == (stop == signal.SIGKILL)


@pytest.mark.slow
def test_each_pair_is_tested_on_one_network(adata, capsys, monkeypatch):
    adata.obs["dose"] = np.resize(["none", "low", "hi/gh"], 30)
    adata.X[adata.obs["dose"] == "low", 10:20] += 4
    adata.write_h5ad("input.h5ad")
    Path("sets.gmt").write_text("\t".join(["first", "", *adata.var_names[10:20]]))
    graphs, graph = [], ag.tl.graph
    monkeypatch.setattr(ag.tl, "graph", lambda *given, **options: graphs.append(graph(*given, **options)))
    model = ["--design", "~ group + dose", "--each", "dose", "none", "--contrast", "group", "b", "a"]
    assert main(["run", "input.h5ad", *model, *RUN[10:], "--gene-sets", "sets.gmt", "--modules"]) == 0
    assert len(graphs) == 1

    names = ["b vs a", "hi/gh vs none", "low vs none"]
    for stem in ("differential", "drivers", "gene_sets", "modules"):
        assert pd.read_csv(f"out/{stem}.csv")["comparison"].unique().tolist() == names
    genes = pd.read_csv("out/differential.csv").query("comparison == 'low vs none'")
    assert set(genes["contrast"]) == {"dose: low vs none"}
    pipeline(adata, "~ group + dose", ("dose", "low", "none"))
    np.testing.assert_allclose(genes["dc_pval"], ag.get.differential_df(adata)["dc_pval"])
    assert re.search(rf"(?m)^ *low vs none +{genes['de'].sum()} ", capsys.readouterr().out)
    assert all(Path(f"out/{stem}.png").exists() for stem in ("volcano", "drivers", "gene_sets", "modules"))


@pytest.mark.slow
def test_each_pair_is_tested_in_each_cell_type(adata, capsys):
    cells = ag.sim.cells(6)
    cells.obs["dose"] = np.where(cells.obs["donor"].isin(["donor_1", "donor_2", "donor_3"]), "high", "low")
    cells.obs.loc[cells.obs["condition"] == "control", "dose"] = "none"
    cells.write_h5ad("cells.h5ad")
    flags = "--groupby cell_type --pseudobulk sample --design ~donor+dose --each dose --out out"
    assert main(["run", "cells.h5ad", *flags.split()]) == 0
    rows = re.findall(r"(?m)^ *(\w): none vs low +\d+", capsys.readouterr().out)
    assert (rows[0], len(rows)) == ("A", 3)
    assert len(pd.read_csv("out/cell_types.csv").groupby(["group", "comparison"])) == 9
    sums = anndata.read_h5ad("out/result.h5ad")
    ag.tl.gene_sets(sums, {"first": sums.var_names[:20]}, key="pseudobulk_de")
    assert ag.get.gene_sets_df(sums, group="A", comparison="none vs low")["called"].all()
