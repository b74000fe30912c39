"""Simulated studies of counts, and a short way to test them."""

import contextlib
import warnings

import numpy as np
import scanpy as sc
from helpers import GROUPS, wrap
from scipy import sparse

import annggm as ag


@contextlib.contextmanager
def warned():
    """A list that holds the warnings' texts, once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield texts
    texts.extend(str(each.message) for each in caught if each.category is UserWarning)


def counts(rng, effects, level=5.0, dispersion=0.02):
    """Negative binomial counts, from samples x genes natural log fold changes."""
    means = np.exp(rng.normal(level, 1, effects.shape[1]) + effects)
    return rng.poisson(means * rng.gamma(1 / dispersion, dispersion, effects.shape)).astype(float)


def study(group, changed=0, fold=4, genes=1000, seed=0, extra=0, **obs):
    rng = np.random.default_rng(seed)
    effects = np.zeros((len(group), genes)) + extra
    effects[np.asarray(group) == "b", :changed] += np.log(fold)
    return wrap(counts(rng, effects), group=list(group), **obs)


def logged(adata):
    return ag.pp.normalize_counts(adata, min_count=0, copy=True)


def calls(adata, design="~ group", contrast=GROUPS, **options):
    ag.tl.differential(adata, contrast, design=design, **({"n_perms": 2000} | options))
    return adata.var["diff_de"].sum()


def replicated(replicates, spread=0.3, name="line"):
    donors = np.repeat(range(6), replicates)
    extra = np.random.default_rng(1).normal(0, spread, (6, 1000))[donors]
    return study(np.where(donors < 3, "a", "b"), extra=extra, **{name: [f"d{k}" for k in donors]})


def cells(donors, groups, spread=0.3, size=60):
    """`donors` and `groups` have an entry for each sample."""
    rng = np.random.default_rng(0)
    samples = np.repeat(range(len(donors)), size)
    values = counts(rng, rng.normal(0, spread, (len(donors), 300))[samples], level=-0.7, dispersion=0.3)
    labels = {"group": np.array(list(groups))[samples], "hash.ID": np.array(list(donors))[samples]}
    return wrap(sparse.csr_matrix(values), **labels)


def log1p(adata, **options):
    adata = adata.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata, **options)
    return adata
