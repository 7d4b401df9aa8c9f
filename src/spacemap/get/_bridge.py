"""The cells between two groups."""

import pandas as pd
from anndata import AnnData

from spacemap._adata.bridges.passage import STATES, Passages
from spacemap._adata.bridges.stored import read_links


def bridge(adata: AnnData, source: str, target: str, *, key: str | None = None) -> pd.DataFrame:
    """The cells of two groups, in their order on the way from one to the other.

    A cell's position is its projection on the line between the two groups' centres, in the representation that
    :func:`spacemap.tl.bridges` used. Any pair that it tested has positions, linked or not, so look at the pair's
    ``kind`` first. Position is not time, and does not say which way cells go.

    Parameters
    ----------
    adata
        Cells after :func:`spacemap.tl.bridges`, or a subset of them, which keeps the positions. If the
        representation was computed again, or the result is of format 1 or 2, the centres are today's.
    source, target
        The two groups, by their present names.
    key
        The ``key_added`` that :func:`spacemap.tl.bridges` was given.

    Returns
    -------
    A row for each cell of either group, and for any other cell on a chain between them, indexed by its name:

    ``position``
        0 at the centre of ``source`` and 1 at that of ``target``. About half of each group lies beyond.
    ``state``
        ``"doublet"`` if the search or a detector that it used says so; ``"shallow"`` if its library is small
        for its position, as that of about one cell in ten is; else ``"ordinary"``.
    ``group``
        Its label.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.bridge()
    >>> sm.tl.bridges(adata, "group")
    >>> cells = sm.get.bridge(adata, "wide", "narrow")
    >>> cells["group"].iloc[[0, -1]].tolist()
    ['wide', 'narrow']
    >>> adata.obs["position"] = cells["position"]
    """
    links = read_links(adata, key)
    passage = Passages(adata, links).of(links.pair(source, target))
    columns = {
        "position": passage.position,
        "state": pd.Categorical.from_codes(passage.state, pd.Index(STATES)),
        "group": links.labels[passage.cells].remove_unused_categories(),
    }
    return pd.DataFrame(columns, adata.obs_names[passage.cells])
