import numpy as np
import pytest
from helpers import GROUPS, dummies, wrap

import annggm as ag
from annggm._core.linear.sample_checks import _places, distances
from annggm._report import Story


def study(n, effect, seed=0, batch=0.0):
    rng = np.random.default_rng(seed)
    adata = wrap(rng.normal(size=(n, 500)), pair=(np.arange(n) // 2).astype(str))
    adata.X[1::2] += effect * rng.normal(size=500)
    adata.X += batch * rng.normal(size=(n // 2, 500)).repeat(2, axis=0)
    return adata


def flags(adata, design="~ group"):
    ag.tl.differential(adata, GROUPS, design=design, method="moderated", n_perms=9, log_base=2)
    samples = Story(adata, None).samples
    return {name: flag for name, flag in zip(samples.names, samples.flags, strict=True) if flag}


def test_places_are_those_of_a_fit_without_the_sample():
    rng, groups = np.random.default_rng(0), np.arange(12) % 3
    values, covariate = rng.normal(size=(12, 20)), rng.normal(size=(12, 1))
    design = np.c_[dummies(groups), covariate]
    places = _places(values, groups, covariate, (0, 2))
    assert np.isnan(places[1::3]).all()
    for at in np.flatnonzero(groups != 1):
        fit = np.linalg.lstsq(np.delete(design, at, 0), np.delete(values, at, 0))[0]
        line = fit[2 - groups[at]] - fit[groups[at]]
        assert places[at] == pytest.approx((values[at] - design[at] @ fit) @ line / (line @ line))
    assert distances(values)[0, 1] == pytest.approx(np.sqrt(((values[0] - values[1]) ** 2).mean()))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("n", "batch", "design"), [(6, 0, "~ group"), (30, 0, "~ group"), (8, 5, "~ pair + group")]
)
def test_a_swap_and_an_outlier_are_flagged_and_nothing_else(n, batch, design):
    for effect in (0, 0.3, 3):
        assert not flags(study(n, effect, batch=batch), design)
    swapped = study(n, 3, batch=batch)
    swapped.X[[0, 1]] = swapped.X[[1, 0]]
    expected = {"s000": "is labelled a, but sits with b", "s001": "is labelled b, but sits with a"}
    assert flags(swapped, design) == expected
    noisy = study(n, 1, batch=batch)
    noisy.X[3] += 5 * np.random.default_rng(1).normal(size=500)
    assert flags(noisy, design) == {"s003": "is far from every other sample"}
