"""Hierarchical clustering, divisive (DIANA; Kaufman and Rousseeuw 1990) or agglomerative."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..base.arrays import Bools, Floats, Ints
from ..base.compiled import kernel


@kernel
def _splinter(distances: Floats, members: Ints) -> tuple[Bools, float]:
    """Which members leave the cluster, and the cluster's diameter.

    The most remote member leaves first. Then, one at a time, goes the member whose mean distance to the rest
    most exceeds that to those who have left.
    """
    size = members.size
    diameter = 0.0
    to_rest = np.zeros(size)
    to_splinter = np.zeros(size)
    for at in range(size):
        row = distances[members[at]]
        total = 0.0
        for other in members:
            total += row[other]
            diameter = max(diameter, row[other])
        to_rest[at] = total

    leaves = np.zeros(size, np.bool_)
    mover = int(np.argmax(to_rest))
    for n_left in range(1, size):
        leaves[mover] = True
        if n_left == size - 1:
            break
        row = distances[members[mover]]
        mover = -1
        largest_gain = 0.0
        for at in range(size):
            if leaves[at]:
                continue
            to_rest[at] -= row[members[at]]
            to_splinter[at] += row[members[at]]
            gain = to_rest[at] / (size - n_left - 1) - to_splinter[at] / n_left
            if gain > largest_gain:
                mover = at
                largest_gain = gain
        if mover < 0:
            break
    return leaves, diameter


@kernel
def _banner(distances: Floats) -> tuple[Ints, Floats]:
    """The genes in an order that keeps clusters together, and the height of the split at each gap."""
    p = len(distances)
    order = np.arange(p)
    heights = np.empty(p - 1)
    pending = [(0, p)]
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        members = order[first:last].copy()
        leaves, diameter = _splinter(distances, members)
        with_first = leaves == leaves[0]
        for at, gene in enumerate(np.concatenate((members[with_first], members[~with_first]))):
            order[first + at] = gene
        middle = first + with_first.sum()
        heights[middle - 1] = diameter
        pending += [(first, middle), (middle, last)]
    return order, heights


def _diana(distances: Floats) -> Floats:
    """Close the banner's gaps by rising height.

    A part often keeps its parent's diameter, so heights tie. Tied gaps close from the right,
    which gives the cuts of R's `cutree(as.hclust(diana(d)))`.
    """
    order, heights = _banner(distances)
    p = order.size
    # For each run of genes merged so far: its node and its other end, kept at both of its ends.
    nodes = order.copy()
    other_end = np.arange(p)
    tree = np.empty((p - 1, 4))
    for merge, gap in enumerate(np.lexsort((-np.arange(p - 1), heights))):
        first = other_end[gap]
        last = other_end[gap + 1]
        children = sorted(nodes[gap : gap + 2])
        tree[merge] = [*children, heights[gap], last - first + 1]
        nodes[[first, last]] = p + merge
        other_end[first] = last
        other_end[last] = first
    return tree


def linkage(correlations: Floats, method: str) -> Floats:
    """The SciPy linkage matrix for the distances 1 - `correlations`, which it overwrites."""
    distances = np.subtract(1, correlations, out=correlations)
    np.fill_diagonal(distances, 0)
    if method == "diana":
        return _diana(distances)
    return hierarchy.linkage(squareform(distances, checks=False), method)


def cut(tree: Floats, n_clusters: int) -> Ints:
    """Labels of exactly `n_clusters` clusters, from 0 for the largest."""
    ranked = tree.copy()
    ranked[:, 2] = np.arange(1, len(tree) + 1)  # tied heights would give fewer clusters
    n_merges = len(tree) + 1 - n_clusters
    clusters = np.unique_all(hierarchy.fcluster(ranked, n_merges + 0.5, "distance"))
    by_size = np.lexsort((clusters.indices, -clusters.counts))
    return np.argsort(by_size)[clusters.inverse_indices]
