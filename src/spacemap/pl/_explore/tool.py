"""``sm.pl.explore``: what the view is given of an AnnData."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.bridges.stored import read_links
from spacemap._adata.bridges.table import BridgeSlots
from spacemap._adata.results.maps import basis_list, read_map
from spacemap._adata.results.slots import basis_keys, check_adata, read_column, read_result
from spacemap._core import checks
from spacemap.pl._explore.graph import neighbor_finder
from spacemap.pl._explore.paint import paint
from spacemap.pl._scatter.colors import read_color

if TYPE_CHECKING:
    from spacemap.pl._explore.view import LinkedView


def explore(
    adata: AnnData,
    bases: str | Sequence[str] = "spacemap",
    *,
    color: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    neighbors_key: str | None = None,
    bridges_key: str | None = None,
    size: float | None = None,
    height: int = 400,
) -> "LinkedView":
    """Show maps side by side in a notebook. A lasso in one selects the same cells in all.

    It needs the extra ``spacemap[explore]``, which installs jupyter-scatter. Nothing is written to ``adata``,
    and later changes to it are not shown. :doc:`/reference/plots` has a picture and the controls.

    Parameters
    ----------
    adata
        Cells with one or more maps.
    bases
        Maps in ``obsm``, with or without ``X_``. The first two dimensions of each are drawn, on one scale.
    color
        A column of ``obs`` or a gene, or several to choose from in a menu. Groups take the colours in ``uns``.
    gene_symbols, layer, use_raw
        Where to find genes, as in :func:`spacemap.pl.spacemap`.
    neighbors_key
        The graph from which neighbours are added. By default, the one that the first map records, or else
        scanpy's. If none is stored, the 14 nearest are searched in that map's input when first asked for.
    bridges_key
        The ``key_added`` of :func:`spacemap.tl.bridges`, if it was given one.
    size
        The width of a dot, in pixels. By default it shrinks as cells are added.
    height
        The height of each map, in pixels.

    Returns
    -------
    A view, which the notebook shows when it is the last line of a cell. It has:

    ``selection``
        The ``obs_names`` of the selected cells, in the order of ``adata``. Assign names, a boolean mask or None.
    ``add_neighbors()``
        Adds each selected cell's neighbours in the graph, wherever a map has put them.
    ``select_bridge(name)``
        Selects the cells of a bridge, by its name in ``obs["spacemap_bridge"]``. A chain of another kind is
        named as in the menu: ``"A - B (unresolved)"``.
    ``widget``
        The ipywidgets box, to place in a layout of your own.

    Examples
    --------
    >>> import scanpy as sc, spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> view = sm.pl.explore(adata, ["umap", "pca"], color=["bulk_labels", "CST3"])
    >>> view.selection = adata.obs["bulk_labels"] == "CD34+"
    >>> len(view.selection)
    13
    """
    try:
        import jscatter  # noqa: F401

        from spacemap.pl._explore.view import LinkedView
    except ImportError as error:
        raise ImportError(
            'sm.pl.explore needs the extra spacemap[explore]. In the clone, run: pip install ".[explore]". '
            "Then restart Jupyter."
        ) from error

    check_adata(adata)
    keys = basis_keys(adata, basis_list(bases))
    maps = {name: _plane(adata, key) for name, key in keys.items()}
    names: list[Any] = (
        [] if color is None else [color] if isinstance(color, str) or not np.iterable(color) else list(color)
    )
    paints = [
        paint(name, read_color(adata, name, gene_symbols=gene_symbols, layer=layer, use_raw=use_raw))
        for name in dict.fromkeys(names)
    ]
    return LinkedView(
        pd.Index(adata.obs_names).copy(),
        maps,
        paints or [paint("", np.full(adata.n_obs, np.nan))],
        neighbor_finder(adata, next(iter(keys.values())), neighbors_key),
        _bridges(adata, bridges_key),
        size=_dot_width(adata.n_obs) if size is None else checks.number("size", size, 0),
        height=checks.integer("height", height, 100),
    )


def _plane(adata: AnnData, key: str) -> np.ndarray:
    positions = read_map(adata, key)
    if positions.shape[1] < 2 or not np.isfinite(positions[:, :2]).all(axis=1).any():
        raise ValueError(f"`adata.obsm[{key!r}]` has no cell with a position in two dimensions.")
    return positions[:, :2]


def _dot_width(n: int) -> float:
    return float(np.clip(200 / np.sqrt(n), 1.5, 5))


def _bridges(adata: AnnData, key: str | None) -> dict[str, np.ndarray]:
    """The rows of each bridge's cells by its name, then those of the chains that were not called bridges."""
    slots = BridgeSlots(key)
    if slots.bridge not in adata.obs.columns:
        if key is not None:
            read_result(adata, slots.uns, "sm.tl.bridges")  # for its error
        return {}
    labels = pd.Categorical(read_column(adata, slots.bridge))
    found = {str(name): np.flatnonzero(labels.codes == code) for code, name in enumerate(labels.categories)}
    with suppress(ValueError):  # the column still names cells when the record is gone or out of date
        links = read_links(adata, key)
        for row, (name, kind) in enumerate(zip(links.table["name"], links.table["kind"], strict=True)):
            if kind not in ("bridge", "continuum"):
                found[f"{name} ({kind})"] = links.chain(row)[0]
    return {name: rows for name, rows in found.items() if len(rows)}
