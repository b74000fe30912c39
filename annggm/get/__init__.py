"""Read stored results as tables, and query the network. Nothing here changes the AnnData."""

from ._cell_types import pseudobulk_de_df, pseudobulk_de_summary
from ._contrasts import contrasts
from ._gene_sets import enrichment_df, gene_sets_df, module_enrichment_df
from ._modules import module_scores, module_summary, modules_df
from ._networkx import to_networkx
from ._queries import cliques, clusters, nearest, neighborhood, shortest_path
from ._replication import replication_df
from ._screens import similarity_df, targets_df
from ._tables import coef_df, correp_df, differential_df, drivers_df, edges_df, partners_df, rewiring_df

__all__ = [
    "cliques",
    "clusters",
    "coef_df",
    "contrasts",
    "correp_df",
    "differential_df",
    "drivers_df",
    "edges_df",
    "enrichment_df",
    "gene_sets_df",
    "module_enrichment_df",
    "module_scores",
    "module_summary",
    "modules_df",
    "nearest",
    "neighborhood",
    "partners_df",
    "pseudobulk_de_df",
    "pseudobulk_de_summary",
    "replication_df",
    "rewiring_df",
    "shortest_path",
    "similarity_df",
    "targets_df",
    "to_networkx",
]
