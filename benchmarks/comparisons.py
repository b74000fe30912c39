"""One fit for many comparisons: its time beside a call for each, a screen's targets, and 500 comparisons."""

import json
import subprocess
import sys
import warnings

import anndata
import common
import numpy as np
import pandas as pd

import annggm as ag


def together_and_apart(step, contrasts):
    """Seconds for one call and for a call of each contrast. A first call leaves the imports out."""
    step(next(iter(contrasts.values())))
    apart = sum(common.seconds(step, contrast) for contrast in contrasts.values())
    together = common.seconds(step, contrasts)
    return {
        "comparisons": len(contrasts),
        "one call": together,
        "a call each": apart,
        "ratio": together / apart,
    }


def mammary():
    adata = anndata.read_h5ad(common.DATA / "mouse_mammary.h5ad")
    ag.pp.normalize_counts(adata, "~ group")
    adata.var["symbol"] = adata.var["symbol"].astype(str).str.upper()  # enough to match human sets
    contrasts = ag.get.contrasts(adata, "group")
    de = together_and_apart(lambda contrast: ag.tl.differential(adata, contrast, design="~ group"), contrasts)

    sets = ag.datasets.go_human()
    together = common.seconds(ag.tl.gene_sets, adata, sets)
    apart = 0
    for contrast in contrasts.values():
        ag.tl.differential(adata, contrast, design="~ group")
        apart += common.seconds(ag.tl.gene_sets, adata, sets)
    of_sets = {
        "comparisons": len(contrasts),
        "one call": together,
        "a call each": apart,
        "ratio": together / apart,
    }
    return pd.DataFrame({"DE": de, "gene sets": of_sets}).T


def screen():
    wells = anndata.read_h5ad(common.DATA / "l1000_shrna.h5ad")
    contrasts = ag.get.contrasts(wells, "target", against="rest")
    del contrasts[" vs rest"]  # the controls
    times = together_and_apart(lambda contrast: ag.tl.drivers(wells, contrast), contrasts)
    first = ag.get.drivers_df(wells).groupby("comparison").head(1)
    return [times | {"target first": (first["comparison"] == first.index + " vs rest").sum()}]


def many(count):
    """Pairs among 33 groups of three, in 20,000 genes."""
    obs = pd.DataFrame({"group": np.arange(99) // 3}).astype(str).rename(index=str)
    adata = anndata.AnnData(np.random.default_rng(0).normal(8, 1, (99, 20_000)), obs=obs)
    contrasts = dict(list(ag.get.contrasts(adata, "group").items())[:count])
    seconds = common.seconds(ag.tl.differential, adata, contrasts, design="~ group", method="moderated")
    return {"seconds": seconds, "each": seconds / count, "peak GB": common.peak_gb()}


def scaling():
    """Each in a process of its own, so that the peak memory is its own."""
    runs = {
        count: subprocess.check_output([sys.executable, __file__, "--count", count])
        for count in ("50", "500")
    }
    return pd.DataFrame({count: json.loads(printed) for count, printed in runs.items()}).T


def main():
    parts = {"mammary": mammary, "screen": screen, "scaling": scaling}
    parser = common.parser(__doc__, *parts)
    parser.add_argument("--count", type=int, help="time only this many comparisons, and print the result")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.count:
        print(json.dumps(many(args.count)))
        return
    common.report_parts(args, parts, "comparisons")


if __name__ == "__main__":
    main()
