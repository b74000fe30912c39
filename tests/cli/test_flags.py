"""Every flag of every command changes the result, or is refused by name."""

import argparse
import contextlib
import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import toy

import annggm as ag
from annggm.cli import main
from annggm.cli._parser import build_parser

MODEL = "--design '~ group' --contrast group b a --out out"
COMMANDS = {
    "run": f"run study.h5ad {MODEL} --n-perms 99",
    "cell types": f"run cells.h5ad {MODEL} --n-perms 99 --pseudobulk sample --groupby cell_type",
    "correp": "correp study.h5ad --groupby condition --out out --n-perms 99",
}
# Another value than the command has without it. A new flag fails the tests until it is here.
VALUES = {
    **dict.fromkeys(["--modules", "--rewiring", "--direct", "--prune", "--no-empirical-null"], ""),
    **dict.fromkeys(["--disattenuate", "--intervals"], ""),
    "--samples": "sheet.csv",
    "--platform": "symbols.csv",
    "--annotation": "symbols.csv",
    "--organism": "mouse",
    "--genes-in": "columns",
    "--annotation-columns": "length",
    "--sep": ";",
    "--decimal": ",",
    "--encoding": "cp1252",
    "--sheet": "one",
    "--samples-sheet": "one",
    "--sample-columns": "s00",
    "--missing": "0",
    "--layer": "other",
    "--mask-var": "is_kept",
    "--gene-symbols": "alias",
    "--normalize": "log2",
    "--min-count": "40",
    "--subset": "is_late False",
    "--pseudobulk": "condition",
    "--average": "condition group",
    "--min-cells": "41",
    "--design": "'~ is_late + group'",
    "--contrast": "group a b",
    "--each": "group b",
    "--within": "is_late",
    "--min-effect": "0.5",
    "--log-base": "10",
    "--block": "is_late",
    "--variance-by": "group",
    "--method": "permutation",
    "--weights": "voom",
    "--reference": "reference.h5ad",
    "--gene-sets": "sets.gmt",
    "--min-size": "5",
    "--max-size": "50",
    "--groupby": "is_late",
    "--merge": "0.5",
    "--kmax": "3",
    "--gamma": "0.3",
    "--rule": "and",
    "--edge-fdr": "0.1",
    "--estimator": {"correp": "mle", "run": "regression", "cell types": "regression"},
    "--shrinkage": "0.1",
    "--n-perms": "50",
    "--n-refits": "7",
    "--correction": "fdr_bh",
    "--max-false": "1",
    "--alpha": "0.2",
    "--replicate-key": "replicate",
    "--top-k": "2",
    "--min-abs": "0.5",
    "--test": "lrt",
    "--n-boot": "40",
    "--n-clusters": "2",
    "--title": "Mine",
    "--color-by": "is_odd",
    "--figure-format": "svg",
    "--seed": "1",
}
# These must not change the result. Other tests show what they do.
NEUTRAL = {"-h", "--help", "--out", "--overwrite", "--quiet", "--n-jobs"}


def flags_of(name):
    commands = next(each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    parser = commands.choices[COMMANDS[name].split()[0]]
    return [flag for action in parser._actions for flag in action.option_strings if flag not in NEUTRAL]


def write_inputs():
    rows = np.arange(33)
    study = toy(
        33, 30, condition=[f"c{at // 3}" for at in rows], is_late=rows > 20, is_odd=rows // 3 % 2 == 1
    )
    study.obs["replicate"] = np.random.default_rng(0).permuted(rows.reshape(11, 3) % 3, axis=1).ravel()
    study.var_names = ag.datasets.kidney_liver().var_names[:30]
    cells = ag.sim.cells(n_genes=30)
    cells.var_names = study.var_names
    cells.obs["group"] = np.where(cells.obs["condition"] == "treated", "b", "a")
    cells.obs["is_late"] = cells.obs["donor"] == "donor_4"
    for name, adata in {"study": study, "cells": cells}.items():
        adata.layers["other"] = adata.X[:, ::-1].copy()
        adata.var["is_kept"] = np.arange(30) > 3
        adata.var["alias"] = "alias " + adata.var_names
        adata.write_h5ad(f"{name}.h5ad")
    names = [*study.obs_names, *cells.obs_names]
    pd.DataFrame({"name": names, "note": "same"}).to_csv("sheet.csv", index=False)
    pd.DataFrame({"id": study.var_names, "symbol": study.var_names.str.lower()}).to_csv("symbols.csv")
    Path("sets.gmt").write_text("\t".join(["first", "", *study.var_names[:12]]))
    reference = toy(40, 30, seed=1)
    reference.var_names = study.var_names
    reference.write_h5ad("reference.h5ad")


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """Runs a command, and returns its errors and all that it would write, but for the figures' content."""
    written = {}

    def write(output, adata):
        written["files"] = sorted(path.name for path in (*output._writers, *output._figures))
        written["obs"] = adata.obs.to_csv()
        records = [entry for entry in adata.uns.values() if isinstance(entry, dict)]
        written["settings"] = str([(entry.get("params"), entry.get("test")) for entry in records])
        report = output._writers[Path("out/report.html")]
        story = report.args[0]
        written["report"] = (report.keywords["title"], (story.samples or story.type_samples[0]).factor)

    def run(words):
        written.clear()
        printed, logged = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(logged):
            status = main(shlex.split(words))
        return logged.getvalue().splitlines()[-1] if status else {**written, "printed": printed.getvalue()}

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("flags"))
        patch.setattr("annggm.cli._output.Output.write", write)
        patch.setattr("annggm._core.inference.refit._POOL", 300)
        patch.setattr("annggm._core.inference.refit._POOL_WITH_EMPIRICAL_NULL", 300)
        patch.setattr(
            "annggm.cli._output.Output.add_table",
            lambda _, stem, table: written.update({stem: table.to_csv()}),
        )
        patch.setattr("annggm._de.network.FEWEST_GENES", 10)
        write_inputs()
        yield run


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.slow
def test_no_flag_is_ignored(outcome, name):
    usual = outcome(COMMANDS[name])
    assert isinstance(usual, dict), usual
    assert outcome(COMMANDS[name]) == usual
    ignored = []
    for flag in flags_of(name):
        value = VALUES[flag][name] if isinstance(VALUES[flag], dict) else VALUES[flag]
        found = outcome(f"{COMMANDS[name]} {flag} {value}")
        if found == usual:
            ignored.append(flag)
    assert not ignored


@pytest.mark.slow
def test_alpha_reaches_rewiring_only_if_it_is_given(outcome):
    def settings(flags):
        return outcome(f"{COMMANDS['run']} --rewiring {flags}")["settings"].split("'kind': 'partial'")[1]

    assert "'alpha': 0.1, 'n_perms': 60" in settings("")
    assert "'alpha': 0.05, 'n_perms': 60" in settings("--alpha 0.05")
    assert "'alpha': 0.01, 'n_perms': 200" in settings("--alpha=0.01")
