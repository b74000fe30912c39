"""Example data: three studies and GO's gene sets are shipped, and two studies are downloaded and cached."""

import gzip
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ._core.base.graphs import row_numbers
from ._genes.shipped import GO_CREDIT, GO_RELEASE, human_processes, shipped_file
from ._inputs.steps import note_base
from ._util import options
from .io import read_geo, read_table

__all__ = ["bladder", "ecoli", "galactose", "go_human", "kidney_liver", "smoking"]

_GEO = "https://ftp.ncbi.nlm.nih.gov/geo"
_SMOKING_URL = f"{_GEO}/series/GSEnnn/GSE994/matrix/GSE994_series_matrix.txt.gz"
_PLATFORM_URL = f"{_GEO}/platforms/GPLnnn/GPL96/annot/GPL96.annot.gz"
_GALACTOSE_URL = "https://raw.githubusercontent.com/cran/CORREP/ef25e919037c3ff52fc1fefff9e4dc3436e4ee02/data"
_GALACTOSE_SHA256 = {
    "gal_all.rda": "1fb4d8652248a365a9c7d5be5cb59f3d53ae904b8de565bc3e5153bafca1b2e4",
    "true.member.rda": "3b4e3d3ceb8e0d6d697982cd1602abfe026fdbf674d9b0ef0a2bc040a757d820",
}


def bladder(*, n_genes: int | None = None) -> AnnData:
    """Bladder cancer arrays (Dyrskjøt et al. 2004): log2 values of 22,283 probes in 57 samples.

    The data come from Bioconductor's bladderbatch, under the Artistic-2.0 licence.

    Parameters
    ----------
    n_genes
        Keep only this many of the most variable probes.

    Returns
    -------
    An AnnData with the categorical `.obs` columns `cancer`, `outcome` and `batch`.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.datasets.bladder().shape
    (57, 22283)
    """
    adata = _shipped("bladder", n_genes)
    note_base(adata, None, 2)
    return adata


def ecoli(*, n_genes: int | None = None) -> AnnData:
    """PRECISE (Sastry et al. 2019): log2(TPM + 1) of 3,923 Escherichia coli genes in 278 samples.

    The data come from the package pymodulon, under the MIT licence.

    Parameters
    ----------
    n_genes
        Keep only this many of the most variable genes.

    Returns
    -------
    An AnnData with `project`, `condition`, `strain`, `medium`, `carbon_source` and `evolved` in `.obs`, and
    `symbol`, `operon` and the functional class `cog` in `.var`.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.datasets.ecoli().shape
    (278, 3923)
    """
    adata = _shipped("ecoli", n_genes)
    note_base(adata, None, 2)
    return adata


def kidney_liver() -> AnnData:
    """Raw RNA-seq counts of 5,088 genes in a human kidney and liver (Marioni et al. 2008), five lanes each.

    The lanes are technical replicates, so a test says how these two samples differ, not how the organs do.
    The data come from Bioconductor's NOISeq, under the Artistic-2.0 licence.

    Returns
    -------
    An AnnData with `tissue` and `run` in `.obs`.

    Examples
    --------
    >>> import annggm as ag
    >>> ag.datasets.kidney_liver().shape
    (10, 5088)
    """
    return _shipped("kidney_liver", None)


def go_human() -> pd.DataFrame:
    """The Gene Ontology's biological processes, with their human genes.

    The terms are those of GO's release 2022-07-01 (the Gene Ontology Consortium, CC BY 4.0). Their genes come
    from Bioconductor's org.Hs.eg.db 3.16.0 (Artistic-2.0). A term includes the genes of all terms below it,
    by the relations "is a", "part of" and "regulates", positively or negatively too. Annotations with any
    evidence code count, including the electronic ones (IEA).

    Returns
    -------
    A long table as decoupler takes, with a term's name as `source`, a gene's symbol as `target`, and the
    term's `go_id`. Its ``.attrs`` hold the `release` and the `credit`.

    See Also
    --------
    annggm.tl.gene_sets : Tests these sets.

    Examples
    --------
    >>> import annggm as ag
    >>> go = ag.datasets.go_human()
    >>> "MX1" in go.loc[go["source"] == "defense response to virus", "target"].tolist()
    True
    """
    names, ids, genes, members = human_processes()
    rows = row_numbers(members)
    table = pd.DataFrame({"source": names[rows], "target": genes[members.indices], "go_id": ids[rows]})
    table.attrs = {"release": GO_RELEASE, "credit": GO_CREDIT}
    return table


def _shipped(name: str, n_genes: int | None) -> AnnData:
    with np.load(shipped_file(f"{name}.npz")) as file:
        arrays = dict(file)
    values = arrays.pop("X")
    var = pd.DataFrame(index=arrays.pop("genes").tolist())
    obs = pd.DataFrame(index=arrays.pop("samples").tolist())
    for label, array in arrays.items():
        if label.startswith("var_"):
            var[label.removeprefix("var_")] = array.tolist()
        else:
            obs[label] = pd.Categorical(array.tolist())
    if n_genes is not None:
        count = options.whole("n_genes", n_genes, 1, len(var))
        most_variable = np.argsort(-values.var(axis=0, dtype=np.float64), kind="stable")[:count]
        keep = np.sort(most_variable)
        values = np.ascontiguousarray(values[:, keep])
        var = var.iloc[keep]
    return AnnData(values, obs=obs, var=var)


def _is_whole_gzip(path: Path) -> bool:
    try:
        with gzip.open(path) as file:
            return file.seek(0, os.SEEK_END) > 0
    except (OSError, EOFError, zlib.error):
        return False


def _fetch(url: str, sha256: str | None = None) -> Path:
    import pooch

    cache = os.environ.get("ANNGGM_CACHE") or pooch.os_cache("annggm")
    path = Path(cache, url.rsplit("/", 1)[1])

    def download(url: str, draft: str, _: object) -> None:
        pooch.HTTPDownloader()(url, draft, None)
        if sha256 is None and not _is_whole_gzip(Path(draft)):
            raise OSError("the answer is not a whole gzip file; it may be a proxy's page")

    try:
        if sha256 is None and path.exists() and not _is_whole_gzip(path):
            path.unlink()  # earlier releases kept whatever came
        return Path(pooch.retrieve(url, sha256, fname=path.name, path=cache, downloader=download))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Get the file yourself, and pass path=."
        ) from error


def smoking(*, path: str | Path | None = None, platform: str | Path | None = None) -> AnnData:
    """The smoking study GSE994 (Spira et al. 2004): 22,215 probes in 75 airway samples, not logged.

    Kiiveri compares the current smokers with those who never smoked. Downloads are cached in the folder
    that ``ANNGGM_CACHE`` names, else in the user's cache folder.

    Parameters
    ----------
    path
        The series matrix file, to read in place of downloading it from GEO.
    platform
        The GPL96 platform table, for gene symbols. It is downloaded if `path` is not given.

    Returns
    -------
    An AnnData as from :func:`~annggm.read_geo`, with ``.obs["smoking"]``: never, former or current.

    Examples
    --------
    >>> import annggm as ag
    >>> adata = ag.datasets.smoking()  # doctest: +SKIP
    >>> adata = adata[adata.obs["smoking"] != "former"].copy()  # doctest: +SKIP
    """
    if path is None:
        # GEO rewrites these files when it updates their metadata, so no checksum would last.
        path = _fetch(_SMOKING_URL)
        platform = platform or _fetch(_PLATFORM_URL)
    adata = read_geo(path, platform=platform)
    # The titles are irregular, but the groups have consecutive accession numbers.
    groups = ["current"] * 34 + ["never"] * 23 + ["former"] * 18
    status = pd.Series(groups, [f"GSM{15684 + at}" for at in range(75)]).reindex(adata.obs_names)
    if status.isna().any():
        raise ValueError(f"{path} is not the series matrix of GSE994: it has other samples.")
    adata.obs["smoking"] = pd.Categorical(status, ["never", "former", "current"])
    return adata


def _read_rda(path: Path, name: str) -> Any:
    import rdata

    return rdata.read_rda(path, default_encoding="ascii")[name]


def _galactose_file(path: str | Path | None) -> Path:
    if path is None:
        fetched = [_fetch(f"{_GALACTOSE_URL}/{name}", sha256) for name, sha256 in _GALACTOSE_SHA256.items()]
        return fetched[0]
    path = Path(path)
    if not path.is_dir():
        return path
    return path / "gal_all.rda" if (path / "gal_all.rda").exists() else path / "galactose.csv"


def _galactose_tables(path: Path) -> tuple[pd.DataFrame, pd.Series | None]:
    """The values (genes x arrays), and the genes' classes if their file is at hand."""
    if path.suffix == ".rda":
        values = _read_rda(path, "gal_all")
        classes = path.with_name("true.member.rda")
        return values, pd.Series(np.ravel(_read_rda(classes, "true.member"))) if classes.exists() else None
    values = read_table(path, genes_in="rows").to_df().T
    classes = path.with_name("galactose_classes.csv")
    return values, pd.read_csv(classes, index_col=0)["class"].loc[values.index] if classes.exists() else None


def galactose(*, path: str | Path | None = None) -> AnnData:
    """Yeast galactose pathway (Ideker et al.): 205 genes in 20 conditions with 4 replicates each.

    The data were compiled by Medvedovic et al., and the four functional classes are those of Yeung et al.
    (2003). They are downloaded from the R package CORREP (GPL ≥ 2), checked and cached.

    Parameters
    ----------
    path
        A local ``gal_all.rda``, a CSV export of it, or their folder. Classes are read from
        ``true.member.rda`` or ``galactose_classes.csv`` beside it.

    Returns
    -------
    An AnnData of 80 arrays with ``.obs["condition"]``, ``.obs["replicate"]`` and ``.var["class"]``.

    Examples
    --------
    >>> import annggm as ag
    >>> arrays = ag.datasets.galactose()  # doctest: +SKIP
    >>> adata = ag.pp.stack_replicates(arrays, "condition", replicate_key="replicate")  # doctest: +SKIP
    """
    values, classes = _galactose_tables(_galactose_file(path))
    if values.shape != (205, 80):
        raise ValueError(f"{path} is not the galactose data: it has shape {values.shape}, not (205, 80).")
    arrays = [str(name) for name in values.columns]
    conditions = [name[:-1] for name in arrays[::4]]
    obs = pd.DataFrame(index=arrays)
    obs["condition"] = pd.Categorical.from_codes(np.arange(80) // 4, conditions)
    obs["replicate"] = pd.Categorical.from_codes(np.arange(80) % 4, list("1234"))
    var = pd.DataFrame(index=[str(name) for name in values.index])
    if classes is not None:
        var["class"] = pd.Categorical([str(int(label)) for label in classes])
    return AnnData(np.ascontiguousarray(values.to_numpy(np.float64).T), obs=obs, var=var)
