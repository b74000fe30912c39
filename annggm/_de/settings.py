"""The options that all tests of one call share."""

from dataclasses import asdict, dataclass
from typing import Any

from anndata import AnnData

from .._core.base.wording import option, setting
from .._inputs.comparisons import build_contrasts
from .._inputs.contrast import Contrast, ContrastSpec
from .._inputs.counts import checked_weights
from .._inputs.design import Design
from .._util import options
from .calls import Rule

_LARGEST_EFFECT = 64  # in log2; no measurement spans as much


@dataclass(kw_only=True)
class Settings:
    """The options of `tl.differential` under their own names. They are checked before any work starts."""

    method: str
    weights: str | None
    block: str | None
    variance_by: str | None
    n_perms: int
    correction: str
    max_false: float
    alpha: float
    rng: options.Seed
    n_jobs: int | None
    client: Any = None
    min_effect: float = 0
    trend: bool = True
    log_base: float | None = None
    n_refits: int | None = None
    empirical_null: bool = True

    def __post_init__(self) -> None:
        options.one_of("method", self.method, ("auto", "permutation", "moderated"))
        self.trend = bool(self.trend)
        asked = self.weights
        self.weights = checked_weights(asked, self.method, self.variance_by, trend=self.trend)
        self.rules_out_voom = asked == "auto" and self.weights is None  # by another option
        self.min_effect = options.between("min_effect", self.min_effect, 0, _LARGEST_EFFECT, closed=True)
        if self.min_effect and self.method == "permutation":
            raise ValueError(
                f"{option('min_effect')} needs a moderated test, and does not go with "
                f"{setting('method', 'permutation')}. Leave one of them out."
            )
        self.rule = Rule.checked(self.correction, self.max_false, self.alpha)
        self.n_perms = options.whole("n_perms", self.n_perms, 1, options.MAX_DRAWS)
        if self.n_refits is not None:
            self.n_refits = options.whole("n_refits", self.n_refits, 0, options.MAX_DRAWS)
        self.seed = options.seed(self.rng)
        self.runner = options.runner(self.n_jobs, self.client)

    def params(self) -> dict[str, Any]:
        """What every stored test of DE says of its options."""
        return asdict(self.rule) | {
            "trend": self.trend,
            "min_effect": self.min_effect or None,
            "rng": self.seed,
        }

    def contrasts(self, adata: AnnData, design: Design, spec: ContrastSpec) -> list[Contrast]:
        """All of a call's contrasts, each checked to be testable with these options."""
        contrasts = build_contrasts(adata, design, spec, self.block)
        for contrast in contrasts:
            if self.min_effect and contrast.matrix.shape[1] > 1:
                raise ValueError(
                    f"{option('min_effect')} needs one effect for each gene, and {contrast.label!r} tests "
                    f"{contrast.matrix.shape[1]} at once. Compare two levels, or a sum of levels."
                )
        return contrasts
