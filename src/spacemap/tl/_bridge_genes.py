"""The genes that change between two groups."""

import pandas as pd
from anndata import AnnData

from spacemap._adata.bridges.genes import gene_table, read_expression
from spacemap._adata.bridges.passage import Passages
from spacemap._adata.bridges.stored import read_links
from spacemap._adata.results.slots import read_labels
from spacemap._core.bridges.verdict import LINKED
from spacemap._core.report import warn


def bridge_genes(
    adata: AnnData,
    source: str,
    target: str,
    *,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    sample_key: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """Find the genes that rise, fall, peak or dip on the way from one group to another.

    The cells are the ordinary ones of :func:`spacemap.get.bridge`: doublets and shallow cells are left out. Each
    gene's mean is taken at the start (position under 0.2), at the end (from 0.8), and in three stretches
    between. A peak is the best evidence of a true intermediate, since a doublet holds nothing that both of its
    cells lack.

    Position comes from the same genes, so an ordinary p-value would be invalid, and there is none. A gene is
    ``"flat"`` unless its change exceeds :doc:`what noise could make </methods/bridges>`. Any real variation, such
    as the cell cycle, can still give a pattern. The evidence that a pattern repeats is that samples agree.

    Parameters
    ----------
    adata
        Cells after :func:`spacemap.tl.bridges`, or a subset of them. Nothing is written.
    source, target
        Any pair that was tested, by the groups' present names. A pair that is not linked gets a warning.
    layer, use_raw
        Where to read the genes: by default ``raw`` if there is one, else ``X``. Counts are read as
        ``log(1 + counts per 10,000)``, and anything else as it is. A sparse matrix stays sparse. In a MuData,
        ``layer`` may name a modality, as ``"rna:X"`` does.
    gene_symbols
        The column of ``var`` by which to name the genes.
    sample_key
        The column of ``obs`` with each cell's donor or replicate.
    key
        The ``key_added`` that :func:`spacemap.tl.bridges` was given.

    Returns
    -------
    A row for each gene, with the largest effects first and the flat genes last:

    ``pattern``
        ``"rising"``, ``"falling"``, ``"peak"``, ``"dip"`` or ``"flat"``. Of two that apply, the larger.
    ``effect``
        In the units of the matrix: the end less the start; for a peak, its height over the higher end; for a
        dip, its (negative) depth under the lower end.
    ``start``, ``middle``, ``end``
        The means. The middle is from 0.35 to 0.65, and is missing if it has fewer than three cells.
    ``n_samples``, ``n_agree``
        With ``sample_key``: the samples that have three cells in both stretches compared, and those among them
        whose own effect has the same sign.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.bridge()
    >>> sm.tl.bridges(adata, "group")
    >>> sm.tl.bridge_genes(adata, "narrow", "wide")["pattern"].tolist()
    ['rising', 'flat']
    """
    links = read_links(adata, key)
    pair = links.pair(source, target)
    samples = None if sample_key is None else read_labels(adata, sample_key)
    expression = read_expression(adata, links.use_rep, layer, use_raw, gene_symbols)
    table, _ = gene_table(Passages(adata, links).of(pair), expression, samples)
    if pair.verdict not in LINKED:
        warn(
            f"{pair.groups[0]!r} and {pair.groups[1]!r} are not known to be linked ({pair.verdict}), so these "
            "genes tell the two groups apart and may describe no transition."
        )
    return table
