"""Time, memory and the comparison with peers. It needs Linux, and R for the R peers."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import common
import numpy as np
import pandas as pd
import studies

import annggm as ag

HERE = Path(__file__).parent
FIRST = ("first call", "first command")
COMPARABLE = (*FIRST, *cases.COMMANDS, *cases.NETWORK)
GROUPS = (*COMPARABLE, "correp", "reading", "peers")
PENALTIES = (0.35, 0.3, 0.25, 0.2)


def run(command, limit=None, **environment):
    """A child's result, or why there is none."""
    if shutil.which(command[0]) is None:
        return {"note": f"{command[0]} is not installed"}
    try:
        done = subprocess.run(
            list(map(str, command)),
            capture_output=True,
            text=True,
            timeout=limit,
            env=os.environ | environment,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return {"note": f"stopped after {limit} s"}
    return (
        json.loads(done.stdout.splitlines()[-1])
        if done.returncode == 0
        else {"note": done.stderr.strip()[-200:]}
    )


def warm_up(name, folder, **environment):
    first = "first command" if name in cases.COMMANDS else "first call"
    run([sys.executable, HERE / "cases.py", first, folder], **environment)


def case(name, folder, **environment):
    before = common.unit()
    found = run([sys.executable, HERE / "cases.py", name, folder], **environment)
    unit = (before + common.unit()) / 2
    return (
        found
        | {"U": unit}
        | {f"{key[:-2]} U": value / unit for key, value in found.items() if key.endswith(" s")}
    )


def beside_release(name, folder, commit, rounds):
    """This tree's figures over those of a commit. The two take turns, since a machine's speed drifts."""
    release = folder / commit
    if not release.exists():
        release.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=common.ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=release, check=True)
    rows = {commit: [], "now": []}
    for _ in range(rounds):
        for version, root in ((commit, release), ("now", common.ROOT)):
            environment = {"PYTHONPATH": str(root)}
            if name in FIRST:
                environment["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
            else:  # compile in a process apart, so that the case's peak memory leaves it out
                warm_up(name, folder, **environment)
            rows[version].append(run([sys.executable, HERE / "cases.py", name, folder], **environment))
    then, now = (pd.DataFrame(found).select_dtypes("number") for found in rows.values())
    ratios = now / then
    return {
        commit: then.median(),
        "now": now.median(),
        "now, in U": now.filter(like=" s").median() / common.unit(),
        "ratio": ratios.median(),
        "least ratio": ratios.min(),
        "largest ratio": ratios.max(),
    }


def peer(name, folder, p, limit, penalty=0):
    program = (
        ["Rscript", HERE / "peers.R"]
        if name in ("huge", "glasso", "ggm", "diana")
        else [sys.executable, HERE / "peers.py"]
    )
    return run([*program, name, folder, p, penalty], limit)


def estimate(folder, p):
    return np.fromfile(folder / "estimate.bin").reshape(p, p)


def selection_peers(folder, p, limit):
    """Each peer gets its best penalty, chosen with the truth in hand, and the time of that one fit."""
    truth = ag.sim.precision(p, 6)
    values = ag.sim.sample(truth, 200).X
    ((values - values.mean(axis=0)) / values.std(axis=0)).tofile(folder / "values.bin")
    for name in ("annggm", "scikit-learn", "GGLasso", "glasso", "huge"):
        best = {}
        for penalty in (0,) if name == "annggm" else PENALTIES:
            found = peer(name, folder, p, limit, penalty)
            if "note" in found:
                best["note"] = f"{found['note']} at penalty {penalty}"
                break
            metrics = ag.sim.edge_metrics(estimate(folder, p), truth)
            if metrics["f1"] < best.get("f1", 0):
                break
            best = found | {"penalty": penalty} | {key: metrics[key] for key in ("precision", "recall", "f1")}
        yield {"p": p, "method": name} | best


def fitting_peers(folder, p, limit):
    adata = ag.tl.graph(ag.datasets.bladder()[:, :p], "~ cancer", copy=True)
    values = adata.to_df().astype(float)
    np.ascontiguousarray(
        values - values.groupby(adata.obs["cancer"], observed=True).transform("mean")
    ).tofile(folder / "values.bin")
    adata.varp["ggm_graph"].toarray().tofile(folder / "graph.bin")
    yield {"p": p, "method": "annggm"} | peer("annggm, given graph", folder, p, limit)
    ours, found = estimate(folder, p), peer("ggm", folder, p, limit)
    if "note" not in found:
        found["difference"] = np.abs(estimate(folder, p) - ours).max() / ours.max()
    yield {"p": p, "method": "ggm"} | found


def measure(group, folder, limit):
    """The tables of one group, by name."""
    if group in FIRST:
        cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        return {group: {name: case(group, folder, **cache) for name in ("compiling", "from the cache")}}
    if group == "correp":
        found = {name: case(name, folder) for name in cases.CORREP}
        return {group: found | {"R diana": peer("diana", folder, 5000, 10 * limit)}}
    if group == "reading":
        cases.write_tables(folder)
        return {
            group: {name: run([sys.executable, HERE / "cases.py", name, folder]) for name in cases.READING}
        }
    if group == "peers":
        selecting = [row for p in (200, 1000, 3000) for row in selection_peers(folder, p, limit)]
        fitting = [row for p in (100, 500, 2000) for row in fitting_peers(folder, p, limit)]
        return {"selection peers": pd.DataFrame(selecting).T, "fitting peers": pd.DataFrame(fitting).T}
    warm_up(group, folder)
    return {group: {group: case(group, folder)}}


def write_input(group, folder):
    if group in cases.COMMANDS:
        study = group.removeprefix("command, ")
        studies.STUDIES[study][0]().write_h5ad(folder / f"{study}.h5ad")
    if group.startswith("cells") and not (folder / "cells.h5ad").exists():
        cases.write_cells(folder / "cells.h5ad")
    if group.startswith("million") and not (folder / "million.h5ad").exists():
        cases.write_cells(folder / "million.h5ad", 1_000_000, 2000)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {GROUPS}; the default is all")
    parser.add_argument("--limit", type=int, default=90, help="seconds allowed for one fit by a peer")
    parser.add_argument(
        "--against", metavar="COMMIT", help="give the groups' figures as ratios to a commit's"
    )
    parser.add_argument("--rounds", type=int, default=3, help="runs of each version, with --against")
    args = parser.parse_args()
    if args.against and (not args.groups or set(args.groups) - set(COMPARABLE)):
        parser.error(f"--against needs some of the groups {COMPARABLE}")
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown groups {sorted(unknown)}")
    print(common.hardware())
    with tempfile.TemporaryDirectory() as folder:
        for group in args.groups or GROUPS:
            write_input(group, Path(folder))
            if args.against:
                ratios = beside_release(group, Path(folder), args.against, args.rounds)
                tables = {f"{group} against {args.against}": ratios}
            else:
                tables = measure(group, Path(folder), args.limit)
            for name, table in tables.items():
                common.report(
                    pd.DataFrame(table).T, f"speed {name}".replace(",", "").replace(" ", "_"), args.out
                )


if __name__ == "__main__":
    main()
