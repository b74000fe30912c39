"""The commands' arguments. Numbers are checked here, before any file is read."""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Sequence
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._core.correp.profiles import ESTIMATORS
from .._genes.organisms import ORGANISMS
from .._util import options
from ..tl import _estimation
from ._output import FIGURE_FORMATS

_TAKING_LEVELS = ("--contrast", "--each", "--within")
_MARK = "\0"  # no word of a command line can hold it
_REPEATABLE = ("--subset", "--contrast", "--each")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"annggm: error: {message} (see {self.prog} --help)\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A command also notes which options were `typed`, `changed` from their defaults, and `repeated`."""
        if self.prog == "annggm":
            return super().parse_known_args(args, namespace)
        parsed, others = super().parse_known_args(_input_first(self._with_levels(args)), namespace)
        if "each" in parsed and parsed.contrast is None and parsed.each is None:
            self.error("one of the arguments --contrast and --each is required")
        times = Counter(word.partition("=")[0] for word in args)
        typed = {flag: action for action in self._actions for flag in action.option_strings if times[flag]}
        parsed.typed = {action.dest for action in typed.values()}
        parsed.changed = {
            action.dest: flag
            for flag, action in typed.items()
            if getattr(parsed, action.dest) != action.default
        }
        parsed.repeated = [
            flag
            for flag, action in typed.items()
            if times[flag] > 1 and action.nargs != 0 and flag not in _REPEATABLE
        ]
        return parsed, others

    def _with_levels(self, words: Sequence[str]) -> list[str]:
        """Mark the levels that start with a dash, such as -/-, which argparse would take for flags."""
        marked = []
        takes_levels = False
        for word in words:
            if word in self._option_string_actions or re.match(r"--\w", word):
                takes_levels = word in _TAKING_LEVELS
            elif takes_levels and word.startswith("-"):
                word = _MARK + word
            marked.append(word)
        return marked


def _unmarked(word: str) -> str:
    return word.removeprefix(_MARK)


def _input_first(words: list[str]) -> list[str]:
    """In `--pseudobulk COLUMN INPUT`, keep the input from being taken for one more column."""
    if "--pseudobulk" not in words or not words[0].startswith("-"):
        return words
    start = words.index("--pseudobulk") + 1
    following = list(takewhile(lambda word: not word.startswith("-"), words[start:]))
    if len(following) < 2 or not Path(following[-1]).exists():
        return words
    at = start + len(following) - 1
    return [words[at], *words[:at], *words[at + 1 :]]


def _checked(
    convert: type, check: Callable[..., Any], *limits: float, **options: bool
) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return check("it", convert(text), *limits, **options)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def _whole(lowest: int, highest: float = np.inf) -> dict[str, Any]:
    return {"type": _checked(int, options.whole, lowest, highest), "metavar": "N"}


def _between(low: float, high: float, *, closed: bool = False) -> dict[str, Any]:
    return {"type": _checked(float, options.between, low, high, closed=closed), "metavar": "X"}


def _shrinkage(text: str) -> float | str:
    return text if text == "auto" else _checked(float, options.between, 0, 1, closed=True)(text)


def _add_output(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("output")
    group.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    group.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    group.add_argument("--figure-format", choices=FIGURE_FORMATS, default="png", help="(default: png)")
    group.add_argument("--quiet", action="store_true", help="log only warnings and errors")
    group.add_argument("--n-jobs", **_whole(1), help="threads (default: one for each core)")
    group.add_argument("--seed", **_whole(0, 2**63 - 1), default=0, help="for the resampling (default: 0)")


def _add_input(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("input")
    add = group.add_argument
    add(
        "input",
        type=Path,
        metavar="INPUT",
        help="h5ad, zarr, 10x folder or .h5, GEO series matrix or GDS, text table or xlsx",
    )
    add("--samples", type=Path, metavar="FILE", help="a sample sheet, matched by name")
    add("--platform", type=Path, metavar="FILE", help="a GEO platform table, for gene symbols")
    add(
        "--annotation",
        type=Path,
        metavar="FILE",
        help="a GTF, table or GEO platform with the genes' symbols (default: the organism's shipped table)",
    )
    add(
        "--organism",
        metavar="NAME",
        help=f"one of {', '.join(ORGANISMS)} (default: found from the IDs or symbols)",
    )
    add("--genes-in", choices=("rows", "columns"), help="which way round a table is")
    add(
        "--annotation-columns",
        nargs="*",
        metavar="NAME",
        help="a table's numeric columns that are not expression",
    )
    add("--sep", metavar="CHAR", help="a table's delimiter")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark")
    add("--encoding", help="a table's text encoding")
    add("--sheet", help="a workbook's sheet")
    add("--samples-sheet", metavar="NAME", help="the sheet of a workbook of samples")
    add(
        "--sample-columns",
        nargs="+",
        metavar="NAME",
        help="a table's samples: their names, or one regular expression",
    )
    add(
        "--missing",
        nargs="*",
        metavar="MARK",
        help="a table's marks for a missing value, besides blanks and NA",
    )
    add("--layer", help="an h5ad's layer to use in place of X; 'raw' for its .raw")
    add("--mask-var", metavar="COLUMN", help="a boolean column of .var that chooses the genes")
    add(
        "--gene-symbols",
        metavar="COLUMN",
        help="the column of .var with symbols (default: 'symbol', if there is one)",
    )
    add(
        "--normalize",
        choices=("tmm", "log2", "median", "quantile", "logcpm", "none"),
        help="tmm: filter counts, scale them and take log2 CPM (the default for raw counts); "
        "log2: log2(x + 1); median: that, shifted by median ratios, as for proteins; "
        "quantile: log2, quantile-normalised; logcpm: log2(CPM + 1)",
    )
    add("--min-count", **_between(0, np.inf, closed=True), default=10, help="for tmm's filter (default: 10)")
    add(
        "--subset",
        nargs="+",
        action="append",
        metavar=("COLUMN", "VALUE"),
        help="keep the samples or cells that have one of these values; may be repeated",
    )
    add(
        "--pseudobulk",
        nargs="+",
        metavar="COLUMN",
        help="sum the counts of each sample that these columns give",
    )
    add("--average", nargs="+", metavar="COLUMN", help="likewise, average each sample's logged replicates")
    add("--min-cells", **_whole(1), default=10, help="the fewest cells in such a sum (default: 10)")


def _add_run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add("--design", required=True, metavar="FORMULA", help='such as "~ batch + group"')
    add(
        "--contrast",
        type=_unmarked,
        nargs="+",
        action="append",
        metavar="WORD",
        help="FACTOR LEVEL REFERENCE; FACTOR '(a + b) / 2 - c'; or a term's name; may be repeated",
    )
    add(
        "--each",
        type=_unmarked,
        nargs="+",
        action="append",
        metavar="WORD",
        help="FACTOR for all pairs of its levels; or FACTOR REFERENCE for each against one level, or 'rest'",
    )
    add(
        "--within",
        type=_unmarked,
        nargs="+",
        metavar="WORD",
        help="FACTOR LEVEL to compare only within that level; or FACTOR to do so within each",
    )
    add(
        "--log-base",
        **_between(1, np.inf),
        help="of the values' logarithm, such as 2 or 2.718 (default: inferred)",
    )
    add("--block", metavar="COLUMN", help="permute only within its levels")
    add("--variance-by", metavar="COLUMN", help="weight the samples by the variance of its levels")
    add(
        "--method",
        choices=("auto", "permutation", "moderated"),
        default="auto",
        help="of the tests (default: moderated DE, but for large or lopsided studies)",
    )
    add(
        "--min-effect",
        **_between(0, np.inf, closed=True),
        default=0,
        help="call only genes whose change exceeds this, in log2: 1 is twofold",
    )
    add(
        "--weights",
        choices=("auto", "voom", "none"),
        default="auto",
        help="for counts (default: voom's, if the library sizes differ more than threefold)",
    )
    add(
        "--reference",
        type=Path,
        metavar="FILE",
        help="an h5ad of other samples, for drivers; and for DC if it has a network",
    )
    add(
        "--gene-sets",
        metavar="FILE",
        help="also test the sets of a GMT file or table; 'go' for GO's processes",
    )
    add("--min-size", **_whole(1), default=10, help="the fewest genes of such a set (default: 10)")
    add("--max-size", **_whole(1), default=500, help="the most (default: 500)")
    add("--groupby", metavar="COLUMN", help="test each cell type of this column apart; needs --pseudobulk")
    add("--modules", action="store_true", help="also find modules")
    add(
        "--merge",
        **_between(0, 1),
        help="find broad modules, joining those that correlate this well: try 0.5",
    )
    add("--rewiring", action="store_true", help="also test which pairs change between the contrast's groups")
    add("--kmax", **_whole(0, options.MAX_KMAX), help="the most predictors of a gene (default: samples / 20)")
    add("--gamma", **_between(0, 10, closed=True), default=1.0, help="the extended BIC's weight (default: 1)")
    add(
        "--rule",
        choices=("or", "and"),
        default="or",
        help="whether either gene or both must choose an edge (default: or)",
    )
    add("--edge-fdr", **_between(0, 1), help="keep only the edges with at most this q-value")
    add("--direct", action="store_true", help="keep only the edges that no other gene explains")
    add("--prune", action="store_true", help="drop weak edges")
    add(
        "--estimator",
        choices=_estimation.ESTIMATORS,
        default="auto",
        help="of the precision matrix (default: auto, which is mle where that is quick, and else sampler)",
    )
    add(
        "--shrinkage",
        type=_shrinkage,
        default="auto",
        metavar="X",
        help="from 0 to 1 (default: auto, which is 0 where that works, and else 1 / samples)",
    )
    add("--n-perms", **_whole(1, options.MAX_DRAWS), default=20_000, help="permutations (default: 20000)")
    add("--n-refits", **_whole(0, options.MAX_DRAWS), help="refits that calibrate the DC p-values")
    add(
        "--no-empirical-null",
        dest="empirical_null",
        action="store_false",
        help="do not judge the scores of DC and drivers against their median",
    )
    add(
        "--correction",
        choices=("pfer", "fdr_bh"),
        default="pfer",
        help="for multiple testing (default: pfer)",
    )
    add("--max-false", **_between(0, np.inf), default=4, help="expected false calls, for pfer (default: 4)")
    add(
        "--alpha",
        **_between(0, 1),
        default=0.05,
        help="false discovery rate (default: 0.05; for rewiring, 0.1)",
    )


def _add_correp(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add("--groupby", required=True, nargs="+", metavar="COLUMN", help="what defines a condition")
    add("--replicate-key", metavar="COLUMN", help="which replicate a sample is")
    add("--estimator", choices=ESTIMATORS, default="paper", help="(default: paper)")
    add("--disattenuate", action="store_true", help="estimate the correlation of the noise-free profiles")
    add(
        "--top-k", **_whole(1), help="keep each gene's largest (default: all pairs up to 1000 genes, else 50)"
    )
    add("--min-abs", **_between(0, 1, closed=True), help="keep only correlations of this size")
    add(
        "--test",
        choices=("permutation", "lrt", "lrt_paper", "fisher_z", "none"),
        default="permutation",
        help="(default: permutation)",
    )
    add("--n-perms", **_whole(1, options.MAX_DRAWS), default=10_000, help="permutations (default: 10000)")
    add("--intervals", action="store_true", help="add 95%% intervals, by the jackknife")
    add("--n-boot", **_whole(40, options.MAX_DRAWS), help="add the paper's bootstrap intervals instead")
    add("--n-clusters", **_whole(1), help="cut a DIANA tree into this many (default: no clustering)")


def _add_report(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("report").add_argument
    add("--title", metavar="TEXT", help="the report's heading (default: what was compared)")
    add("--color-by", metavar="COLUMN", help="how to group and colour its samples (default: as compared)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    parser = _Parser(prog="annggm", description="Gene networks and network-aware statistics.")
    parser.add_argument("--version", action="version", version=f"annggm {version('annggm')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Analyse three shipped studies: a knock-out, a cohort and bladder cancer.")
    demo.add_argument("--all-genes", action="store_true", help="use all genes, not only the most variable")
    run = command("run", "Find the genes that change, those that drive the change, and their network.")
    correp = command("correp", "Correlate genes across conditions from their replicates.")
    for subcommand, add_model in ((run, _add_run), (correp, _add_correp)):
        _add_input(subcommand)
        add_model(subcommand)
        _add_report(subcommand)
    for subcommand in (demo, run, correp):
        _add_output(subcommand)
    return parser
