"""No flag is ignored in silence: one that can have no effect is refused, or named in a warning."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields

from .._core.base.wording import option
from .._de.settings import Settings
from .._util.messages import agreeing, warn

# Each of these cannot do without a network.
NEEDING_NETWORK = ("edge_fdr", "merge", "modules", "rewiring", "direct")
# These only say how one is fitted.
SHAPING_NETWORK = ("kmax", "prune", "gamma", "rule", "estimator", "shrinkage")
_OF_NETWORK = ("kmax", *NEEDING_NETWORK, *SHAPING_NETWORK, "n_refits")
_NOT_BY_TYPE = ("reference", "average", "mask_var", "log_base", "color_by", *_OF_NETWORK, "empirical_null")


def changed(args: Namespace, names: Sequence[str]) -> list[str]:
    """Those of these options that were given another value than their default, as flags."""
    return [args.changed[name] for name in dict.fromkeys(names) if name in args.changed]


def _without_effect(flags: Sequence[str], condition: str) -> str:
    return f"{' and '.join(flags)} {agreeing(len(flags), 'has', 'have')} no effect {condition}."


def refuse_unused(args: Namespace, names: Sequence[str], condition: str) -> None:
    """For options that have no effect on this `condition`, such as "without --gene-sets"."""
    if flags := changed(args, names):
        raise ValueError(_without_effect(flags, condition))


def warn_of_unused(args: Namespace, names: Sequence[str], condition: str) -> None:
    """The same, where the user could not have known it beforehand."""
    if flags := changed(args, names):
        warn(_without_effect(flags, condition))


def warn_of_repeats(args: Namespace) -> None:
    """The last value counts, as in most commands, so that a script can override its own flags."""
    for flag in args.repeated:
        warn(f"{flag} was given more than once, and only the last counts.")


def asks_for_network(args: Namespace) -> bool:
    """`annggm run` always fits one, but speaks of it only to a user who gave one of its flags."""
    return args.command != "run" or bool(changed(args, _OF_NETWORK))


def check_flags(args: Namespace) -> None:
    """Refuse what can be seen to have no effect before any file is read."""
    if args.samples is None:
        refuse_unused(args, ["samples_sheet"], "without --samples")
    if args.pseudobulk is None:
        refuse_unused(args, ["min_cells"], "without --pseudobulk")
    if args.gene_symbols is not None and getattr(args, "gene_sets", None) is None:
        refuse_unused(args, ["organism"], "beside --gene-symbols, without --gene-sets")
    if args.command == "correp":
        if args.test != "permutation":
            refuse_unused(args, ["n_perms"], f"with --test {args.test}")
        return
    if args.gene_sets is None:
        refuse_unused(args, ["min_size", "max_size"], "without --gene-sets")
    if args.groupby is not None:
        _check_cell_types(args)


def _check_cell_types(args: Namespace) -> None:
    if args.pseudobulk is None:
        raise ValueError("--groupby needs --pseudobulk, with the column that names each cell's sample.")
    unused = changed(args, _NOT_BY_TYPE)
    if args.normalize not in (None, "tmm"):
        unused.append(option("normalize"))
    if unused:
        raise ValueError(
            f"--groupby tests expression from raw counts, and does not go with {', '.join(unused)}. "
            "To analyse one cell type in full, use --subset in its place."
        )


def settings_of(args: Namespace) -> Settings:
    """The options of the tests. Each flag has the name of the option that it sets."""
    given = {entry.name: getattr(args, entry.name) for entry in fields(Settings) if entry.name in args}
    return Settings(rng=args.seed, **given)
