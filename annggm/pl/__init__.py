"""Plots. Each takes `ax` and `show` as scanpy's do, and works from a reloaded h5ad."""

from ._cell_types import pseudobulk_de
from ._correp import correp_heatmap, correp_pair, correp_profiles, reliability
from ._drivers import drivers
from ._gene import gene
from ._gene_sets import gene_sets
from ._heatmaps import comparisons, heatmap
from ._modules import module_traits, modules
from ._network import cluster, degree, edge_fdr, neighborhood
from ._partners import partners
from ._replication import replication
from ._rewiring import gene_pair, rewiring
from ._samples import samples
from ._similarity import similarity
from ._tests import connection, de_vs_dc, ma, null_distribution, volcano

__all__ = [
    "cluster",
    "comparisons",
    "connection",
    "correp_heatmap",
    "correp_pair",
    "correp_profiles",
    "de_vs_dc",
    "degree",
    "drivers",
    "edge_fdr",
    "gene",
    "gene_pair",
    "gene_sets",
    "heatmap",
    "ma",
    "module_traits",
    "modules",
    "neighborhood",
    "null_distribution",
    "partners",
    "pseudobulk_de",
    "reliability",
    "replication",
    "rewiring",
    "samples",
    "similarity",
    "volcano",
]
