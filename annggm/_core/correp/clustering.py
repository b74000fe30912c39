"""Hierarchical clustering, divisive (DIANA; Kaufman and Rousseeuw 1990) or agglomerative."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..base.arrays import Bools, Floats, Ints
from ..base.compiled import kernel


@kernel
def _splinter(distances: Floats, members: Ints) -> tuple[Bools, float]:
    """Which members leave the cluster, and the cluster's diameter."""
    size, diameter = members.size, 0.0
    to_rest, to_splinter = np.zeros(size), np.zeros(size)
    for a in range(size):
        row, total = distances[members[a]], 0.0
        for b in members:
            total += row[b]
            diameter = max(diameter, row[b])
        to_rest[a] = total
    leaves, mover = np.zeros(size, np.bool_), int(np.argmax(to_rest))
    for count in range(1, size):
        leaves[mover] = True
        if count == size - 1:
            break
        row, mover, gain = distances[members[mover]], -1, 0.0
        for a in range(size):
            if not leaves[a]:
                to_rest[a] -= row[members[a]]
                to_splinter[a] += row[members[a]]
                advantage = to_rest[a] / (size - count - 1) - to_splinter[a] / count
                if advantage > gain:
                    mover, gain = a, advantage
        if mover < 0:
            break
    return leaves, diameter


@kernel
def _banner(distances: Floats) -> tuple[Ints, Floats]:
    """The genes in an order that keeps clusters together, and the height of the split at each gap."""
    p = len(distances)
    order, heights, pending = np.arange(p), np.empty(p - 1), [(0, p)]
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        members = order[first:last].copy()
        leaves, diameter = _splinter(distances, members)
        leads = leaves == leaves[0]
        middle = first + leads.sum()
        for at, gene in enumerate(np.concatenate((members[leads], members[~leads]))):
            order[first + at] = gene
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
    nodes, ends, tree = order.copy(), np.arange(p), np.empty((p - 1, 4))
    for k, gap in enumerate(np.lexsort((-np.arange(p - 1), heights))):
        first, last = ends[gap], ends[gap + 1]
        tree[k] = *sorted(nodes[gap : gap + 2]), heights[gap], last - first + 1
        nodes[[first, last]], ends[first], ends[last] = p + k, last, first
    return tree


def linkage(correlations: Floats, method: str) -> Floats:
    """The SciPy linkage matrix for the distances 1 - `correlations`, which it overwrites."""
    distances = np.subtract(1, correlations, out=correlations)
    np.fill_diagonal(distances, 0)
    return (
        _diana(distances)
        if method == "diana"
        else hierarchy.linkage(squareform(distances, checks=False), method)
    )


def cut(tree: Floats, n_clusters: int) -> Ints:
    """Labels of exactly `n_clusters` clusters, from 0 for the largest."""
    ranked = tree.copy()
    ranked[:, 2] = np.arange(1, len(tree) + 1)  # tied heights would give fewer clusters
    labels = hierarchy.fcluster(ranked, len(tree) + 1.5 - n_clusters, "distance")
    _, first, labels, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[labels]
