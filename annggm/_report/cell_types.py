"""The report's words, tables and data for the tests of each cell type."""

from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._store.results import Result, SetsResult, Test
from .._util.messages import counted
from .lists import effect_heading, gene_lists
from .packing import as_table, histogram, packed, packed_positions, packed_pvalues, rounded
from .words import Finding, Named, direction_words, flag_words, shown_sets

_MOST_ROWS = 100_000  # of genes in types, which take 28 bytes each
_N_NAMED = 8
_MOST_SETS = 20


def _labelled(table: pd.DataFrame) -> pd.Series:
    return table["symbol"].where(table["symbol"] != "", table["gene"]) if "symbol" in table else table["gene"]


def _genes(test: Test, symbols: str | None = None) -> pd.DataFrame:
    """Those of every type, in the comparison of this test."""
    result = test.result
    return get.pseudobulk_de_df(
        result.adata, comparison=test.comparison, gene_symbols=symbols, key=result.key
    )


def _set_table(test: Test, sets: SetsResult) -> pd.DataFrame:
    return sets.table(lambda each: each.table, test.comparison)


def _by_response(test: Test) -> pd.DataFrame:
    types = test.result.summary(test.comparison)
    return types.sort_values(["n_called", "n_genes", "n_cells"], ascending=False)


def _most_shared(genes: pd.DataFrame) -> pd.DataFrame:
    """For each called gene, the types in which it goes one way; the most and strongest first."""
    called = genes[genes["called"]].assign(label=_labelled, is_down=lambda table: table["effect"] < 0)
    counts = called.groupby(["label", "is_down"]).agg(n_types=("group", "nunique"), pval=("pval", "median"))
    return counts.sort_values(["n_types", "pval"], ascending=[False, True]).reset_index()


def cell_type_words(test: Test, sets: SetsResult | None) -> list[Finding]:
    """Which types respond, in which genes and sets, and whether their samples are sound."""
    result = test.result
    types = _by_response(test)
    tested = types[types["skipped"] == ""]
    genes = _genes(test)
    lists = {name: gene_lists(part["pval"], part["padj"], result) for name, part in genes.groupby("group")}
    responding = [name for name in tested.index if tested["n_called"][name] > lists[name][0].expected_false]

    found = (
        f"Genes change in {len(responding)} of the {counted(len(tested), 'cell type')} tested "
        f"({test.contrast})"
    )
    if responding:
        found += f", most in {responding[0]} ({counted(tested['n_called'][responding[0]], 'gene')})"
    rule = lists[tested.index[0]][0]
    trust = [
        direction_words(test),
        f"Genes are counted {rule.where}, where {rule.promise} in each type.",
        "A type with more cells shows more genes for the same response.",
    ]
    if len(tested) < len(types):
        trust.append(f"Another {len(types) - len(tested)} had too few cells or samples.")
    shared = _most_shared(genes[genes["group"].isin(responding)])
    leads = {"Leading genes": shared}
    if genes["effect"].notna().any():
        leads = {
            "Up in most types": shared[~shared["is_down"]],
            "Down in most types": shared[shared["is_down"]],
        }
    named = [
        Named(lead, part["label"].tolist()[:_N_NAMED], [], "search")
        for lead, part in leads.items()
        if len(part)
    ]
    findings = [Finding(f"{found}.", " ".join(trust).strip(), not responding, named)]

    if sets is not None:
        findings.append(_set_finding(_set_table(test, sets), sets.alpha))
    return [*findings, type_sample_words(result)]


def type_sample_words(result: Result) -> Finding:
    """Whether any sample looks wrong in any type."""
    samples = result.type_samples.dropna(subset="pc1")
    flagged = samples[samples["flag"] != ""].groupby(["sample", "flag"])["group"].agg(", ".join)
    phrases = pd.Series({pair: f"{pair[1]} (in {groups})" for pair, groups in flagged.items()}, dtype=object)
    by_sample = {
        sample: [text for (name, _), text in phrases.items() if name == sample] for sample, _ in phrases.index
    }
    listed = [f"{sample} {' and '.join(texts)}" for sample, texts in by_sample.items()]
    return flag_words(listed, samples["sample"].nunique())


def _leading_sets(sets: pd.DataFrame) -> list[str]:
    """Each type's best distinct set, then each one's second, and so on."""
    shown = [
        shown_sets(part).assign(rank=lambda table: range(len(table))) for _, part in sets.groupby("group")
    ]
    ranked = (
        pd.concat(shown)
        .assign(strength=lambda table: -table["score"].abs())
        .sort_values(["rank", "strength"])
    )
    return ranked.index.unique().tolist()[:_MOST_SETS]


def _set_finding(sets: pd.DataFrame, alpha: float) -> Finding:
    called = sets[sets["called"]]
    found = f"{counted(called.index.nunique(), 'gene set')} changed in at least one cell type."
    trust = f"In each type, up to {100 * alpha:g}% of the sets that pass are expected to be false."
    leading = _leading_sets(sets)[:4]
    return Finding(found, trust, named=[Named("Leading sets", leading, [], "type-set")] if leading else [])


def _type_table(types: pd.DataFrame, n_usual: pd.Series) -> dict[str, Any]:
    is_tested = types["skipped"] == ""
    columns = {
        "Cell type": types.index,
        "Cells": types["n_cells"].map("{:,}".format),
        "Samples": types["n_samples"],
    }
    counts = {
        "Genes tested": types["n_genes"],
        "Changed": types["n_called"],
        "Up": types["n_up"],
        "Down": types["n_down"],
    }
    if (types["n_up"] + types["n_down"] != types["n_called"]).any():
        del counts["Up"], counts["Down"]
    counts["At FDR ≤ 0.05"] = n_usual.reindex(types.index, fill_value=0)
    columns |= {name: values.map("{:,}".format) for name, values in counts.items()}
    return as_table(pd.DataFrame(columns)[is_tested])


def _rows(genes: pd.DataFrame, order: list[str], test: Test) -> dict[str, Any]:
    """The long table, without each type's weakest genes if it is too long for the page."""
    by_type = [genes[genes["group"] == name] for name in order]
    lists = [gene_lists(part["pval"], part["padj"], test.result) for part in by_type]
    most = len(genes) if len(genes) <= _MOST_ROWS else _MOST_ROWS // len(order)
    kept = pd.concat([part.head(most) for part in by_type])
    codes, names = pd.factorize(kept["gene"])
    first_rows = kept.drop_duplicates("gene")
    is_signed = bool(kept["effect"].notna().any())
    return {
        "cut": most if len(kept) < len(genes) else None,
        "names": names.tolist(),
        "symbols": first_rows["symbol"].str[:40].tolist() if "symbol" in kept else None,
        "genes": packed_positions(codes),
        "types": packed_positions(pd.Index(order).get_indexer(kept["group"])),
        "signed": is_signed,
        "effectName": effect_heading(test) if is_signed else "F",
        "effect": packed(kept["effect" if is_signed else "score"], "float32"),
        "means": packed(kept["mean"], "float32"),
        "pval": packed_pvalues(kept["pval"]),
        "padj": packed_pvalues(kept["padj"]),
        "called": packed(kept["called"], "uint8"),
        "lists": [
            [same[0].name, packed(np.concatenate([each.members[:most] for each in same]), "uint8")]
            for same in zip(*lists, strict=True)
        ],
        "histograms": [histogram(part["pval"].to_numpy()) for part in by_type],
    }


def _sets(sets: pd.DataFrame | None, order: list[str]) -> dict[str, Any] | None:
    names = [] if sets is None else _leading_sets(sets)
    if sets is None or not names:
        return None
    by_pair = sets.loc[names].reset_index().set_index(["set", "group"])
    cells = by_pair.reindex(pd.MultiIndex.from_product([names, order]))
    return {
        "names": names,
        "scores": rounded(cells["score"].to_numpy(float)),
        "called": cells["called"].eq(True).tolist(),
        "genes": cells["leading_genes"].fillna("").tolist(),
    }


def cell_type_section(test: Test, sets: SetsResult | None, symbols: str | None) -> dict[str, Any]:
    """The tables for the template, and the page's `data`."""
    types = _by_response(test)
    order = types.index[types["skipped"] == ""].tolist()
    genes = _genes(test, symbols)
    samples = test.result.type_samples
    by_level = samples.sort_values("level", kind="stable")["sample"].unique()
    cells = samples.pivot_table("n_cells", "group", "sample", "sum", fill_value=0).loc[types.index, by_level]
    points = {
        name: {column: part[column].tolist() for column in ("sample", "level", "flag")}
        | {column: rounded(part[column]) for column in ("pc1", "pc2")}
        for name, part in samples.dropna(subset="pc1").groupby("group")
    }
    data = {
        "types": order,
        "rows": _rows(genes, order, test),
        "cells": {
            "types": cells.index.tolist(),
            "samples": cells.columns.tolist(),
            "counts": cells.to_numpy().tolist(),
        },
        "levels": sorted(set(samples["level"])),
        "points": [points.get(name) for name in order],
        "sets": _sets(sets and _set_table(test, sets), order),
    }
    return {
        "table": _type_table(types, (genes["padj"] <= 0.05).groupby(genes["group"]).sum()),
        "skipped": types.loc[types["skipped"] != "", "skipped"].to_dict(),
        "min_cells": test.result.min_cells,
        "n_cells": int(samples["n_cells"].sum()),
        "n_samples": by_level.size,
        "data": data,
    }
