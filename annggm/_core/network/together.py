"""Stepwise paths of several refits at once, whose residuals differ only by a term of low rank.

Refit b has the residuals s_j (x_j - A z_j), where x are the null model's, A is its permuted design and
z = Aᵀx. So its scores are sums of a few rows of XXᵀ and of Z. Refits mostly choose the same first predictor,
and so need the same rows. This only screens: `Paths` decides, as it does for one data set.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Ints, aligned, spans
from ..base.compiled import simd_kernel
from ..linear.residuals import Residuals
from .stepwise import GROUP, Paths

_BLOCK = 32  # genes whose rows stay in the cache
_STEPS = 2  # after these the refits have parted, and sharing is no quicker
_TERMS = 4  # the gene, its predictors so far, and the rank of A
MOST_RANK = _TERMS - 1


@dataclass(frozen=True)
class Family:
    """The refits, and what screens them. Screens have a column for each gene, in the order of `_dealt`."""

    refits: list[Residuals]
    singles: list[Floats]  # their data in float32
    common: Floats  # genes x samples: x in float32
    screen: Floats  # samples x columns
    z: Floats  # refits x genes x rank
    scales: Floats  # refits x genes
    z_rows: Floats  # (refits * rank) x columns
    scale_rows: Floats

    @classmethod
    def of(cls, null: Residuals, refits: list[Residuals], designs: Floats) -> "Family":
        """`designs` are refits x samples x rank, orthonormal."""
        norms, z = np.array([refit.norms for refit in refits]), null.data @ designs
        scales = np.divide(null.norms, norms, out=np.zeros_like(norms), where=norms > 0)
        z_rows = _dealt(z.transpose(0, 2, 1).reshape(-1, null.p))
        singles = [refit.data.astype(np.float32) for refit in refits]
        return cls(
            refits,
            singles,
            null.data.astype(np.float32),
            _dealt(null.data.T),
            z,
            scales,
            z_rows,
            _dealt(scales),
        )


def _dealt(rows: Floats) -> Floats:
    """The first gene of every group, then the second, and so on. A group's maximum then vectorises."""
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % (16 * GROUP))))  # so that each run is aligned
    dealt = aligned((len(rows), GROUP, padded.shape[1] // GROUP), np.float32)
    dealt[:] = padded.reshape(len(rows), -1, GROUP).transpose(0, 2, 1)
    return dealt.reshape(len(rows), -1)


@simd_kernel
def _maxima(rows: Floats, which: Ints, weights: Floats, scales: Floats, maxima: Floats, first: int) -> None:
    """For each refit and some genes from `first` on: the groups' largest |scale * Σ weight * row|."""
    width = maxima.shape[2]
    for b in range(len(which)):
        for gene in range(which.shape[1]):
            at, w, best, scale = which[b, gene], weights[b, gene], maxima[b, first + gene], scales[b]
            r0, r1, r2, r3, w0, w1, w2, w3 = (
                rows[at[0]],
                rows[at[1]],
                rows[at[2]],
                rows[at[3]],
                w[0],
                w[1],
                w[2],
                w[3],
            )
            for member in range(GROUP):
                for group in range(width):
                    j = np.uint64(member * width + group)
                    score = abs(scale[j] * (w0 * r0[j] + w1 * r1[j] + w2 * r2[j] + w3 * r3[j]))
                    best[group] = score if score > best[group] else best[group]


def paths_together(shared: tuple[Family, int], span: tuple[int, int]) -> tuple[Ints, Floats]:
    """Refits x genes of `span`: the predictors, and the RSS after each step."""
    family, kmax = shared
    (count, p, rank), size, used = family.z.shape, span[1] - span[0], len(family.z_rows)
    paths = [Paths(each.data, p, *span, kmax) for each in family.refits]
    rows = aligned((used + _BLOCK * (1 + count), family.screen.shape[1]), np.float32)
    rows[:used], steps = family.z_rows, min(kmax, _STEPS, _TERMS - rank)
    for k in range(steps):
        members = np.array([each.members(k) for each in paths])
        which, weights = _terms(family, members, np.array([each.weights[:, : k + 1] for each in paths]))
        maxima = aligned((count, size, rows.shape[1] // GROUP), np.float32)
        for first, last in spans(size, _BLOCK):
            genes, places = np.unique(members[:, first:last], return_inverse=True)
            np.matmul(family.common[genes], family.screen, out=rows[used : used + genes.size])
            own = which[:, first:last].copy()
            own[..., : k + 1] = used + places
            _maxima(rows, own, weights[:, first:last].copy(), family.scale_rows, maxima, first)
        rounding = np.abs(weights).sum(axis=2) * family.scales.max()
        for each, own_maxima, own_rounding in zip(paths, maxima, rounding, strict=True):
            each.advance(k, own_maxima, own_rounding)
    found = [each.by_products(single, steps) for each, single in zip(paths, family.singles, strict=True)]
    return np.array([chosen for chosen, _ in found]), np.array([rss for _, rss in found])


def _terms(family: Family, members: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Refits x genes x terms: the rows whose sum gives a residual's scores, and their weights.

    The members come first, and their rows are left to the caller. Those of Z follow.
    """
    count, _, rank = family.z.shape
    refit = np.arange(count)[:, None, None]
    weights = weights * family.scales[refit, members]
    of_z = -np.einsum("bga,bgam->bgm", weights, family.z[refit, members])
    which = np.concatenate([members, np.broadcast_to(refit * rank + np.arange(rank), of_z.shape)], axis=2)
    padding = (0, 0), (0, 0), (0, _TERMS - which.shape[2])
    weights = np.pad(np.concatenate([weights, of_z], axis=2), padding)
    return np.pad(which, padding, "edge"), weights.astype(np.float32)
