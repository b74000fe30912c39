"""Tools: each computes a result and stores it in the AnnData."""

from ._correp import correp
from ._correp_cluster import correp_cluster
from ._correp_inference import correp_ci, correp_test
from ._differential import differential
from ._drivers import drivers
from ._edge_test import edge_test
from ._gene_sets import gene_sets
from ._graph import graph
from ._intervene import intervene
from ._modules import modules
from ._partners import partners
from ._precision import precision
from ._pseudobulk_de import pseudobulk_de
from ._rewiring import rewiring

__all__ = [
    "correp",
    "correp_ci",
    "correp_cluster",
    "correp_test",
    "differential",
    "drivers",
    "edge_test",
    "gene_sets",
    "graph",
    "intervene",
    "modules",
    "partners",
    "precision",
    "pseudobulk_de",
    "rewiring",
]
