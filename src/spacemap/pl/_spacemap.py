"""scanpy's embedding plot, with equal aspect."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from scipy.sparse import issparse

from spacemap._adata.results.maps import map_name, read_groups, read_map
from spacemap._adata.results.slots import in_memory, listing, read_column
from spacemap.pl import _canvas
from spacemap.pl._colors import palette_of, scanpy_plots
from spacemap.pl._pixels import quicken


def spacemap(
    adata: AnnData,
    *,
    color: str | Sequence[str] | None = None,
    basis: str = "spacemap",
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Figure | Axes | list[Axes] | None:
    """Draw the map, as :func:`scanpy.pl.umap` draws UMAP.

    Unlike scanpy's plots, every panel has the same scale on all axes, because stretching a map falsifies its
    density. A view is drawn without being copied. From 100,000 cells the dots are drawn as one image, paler
    where cells are few; a larger ``size`` brings ordinary dots back.

    Parameters
    ----------
    adata
        Cells with a map from :func:`spacemap.tl.spacemap`.
    color
        Columns of ``obs`` or genes, a panel for each.
    basis
        The map in ``obsm``, with or without ``X_``: the ``key_added`` that it was made with, or another
        tool's map, such as ``"scalemap"``.
    ax
        Axes to draw a single panel on.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure in ``sc.settings.figdir``. A string is added to the file's name, and may end in
        ``.png``, ``.pdf`` or ``.svg``.
    return_fig
        Return the figure, unshown.
    **kwargs
        Any option of :func:`scanpy.pl.embedding`, such as ``groups``, ``legend_loc``, ``layer``, ``vmax``, or
        ``projection="3d"`` for a map with three components.

    Returns
    -------
    With ``show=False``, the axes, or a list of them. As in scanpy, the colours given to groups are kept in
    ``uns["<color>_colors"]``, except on a view.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> axes = sm.pl.spacemap(adata, basis="umap", color=["bulk_labels", "CST3"], show=False)
    >>> [ax.get_title() for ax in axes]
    ['bulk_labels', 'CST3']
    """
    positions, name = read_map(adata, basis), map_name(basis)
    needed = 3 if kwargs.get("projection") == "3d" else 2
    if positions.shape[1] < needed:
        raise ValueError(
            f"The map {basis!r} has too few components for this plot. Make it with `n_components={needed}`."
        )
    colors = [color] if color is None or isinstance(color, str) else list(color)
    source = {option: kwargs.pop(option, None) for option in ("use_raw", "layer", "gene_symbols")}
    extract = _extract(adata, [key for key in dict.fromkeys(colors) if key is not None], **source)
    extract.obsm[f"X_{name}"] = positions
    _add_overlays(extract, adata, name, kwargs)

    _canvas.check_axes(ax, 1)
    earlier = list(ax.collections) if ax is not None else []
    drawn = scanpy_plots().embedding(extract, name, color=colors, ax=ax, show=False, save=False, **kwargs)
    axes = drawn if isinstance(drawn, list) else [drawn]
    for panel in axes:
        _restyle(panel, name, earlier, kwargs.get("size", kwargs.get("s")))
    if not adata.is_view:
        keys = (f"{key}_colors" for key in colors if key in adata.obs.columns)
        adata.uns.update({key: extract.uns[key] for key in keys if key in extract.uns})

    _canvas.as_typed(axes)
    figure = axes[0].figure.figure
    if return_fig:
        return figure
    if saving := sc.settings.autosave if save is None else save:
        _save(figure, name + (save if isinstance(save, str) else ""))
    result = _canvas.finish(axes, show)
    if saving:
        plt.close(figure)
    return result


def _extract(
    adata: AnnData, keys: list[str], *, use_raw: bool | None, layer: str | None, gene_symbols: str | None
) -> AnnData:
    """A small object with what is to be coloured in ``obs``, which scanpy is free to change."""
    extract = AnnData(shape=(adata.n_obs, 0))
    if genes := [key for key in keys if key not in adata.obs.columns]:
        for gene, values in read_genes(adata, genes, use_raw, layer, gene_symbols).items():
            extract.obs[gene] = values
    for key in keys:
        if key in genes:
            continue
        column = read_column(adata, key)
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
            extract.obs[key] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            labels = read_groups(adata, key)
            extract.obs[key] = labels.rename_categories(str) if column.dtype in (bool, "boolean") else labels
            extract.uns[f"{key}_colors"] = palette_of(adata, key, len(labels.categories))
    return extract


def read_genes(
    adata: AnnData, genes: list[str], use_raw: bool | None, layer: str | None, gene_symbols: str | None
) -> dict[str, np.ndarray]:
    """The genes' values, from the matrix that scanpy would use."""
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    if use_raw and (layer is not None or adata.raw is None):
        raise ValueError("`use_raw=True` needs `adata.raw`, and cannot be combined with `layer`.")
    if layer is not None and layer not in adata.layers:
        raise ValueError(
            f"There is no layer {layer!r} in `adata.layers`, which holds {listing(adata.layers)}."
        )
    var = adata.raw.var if use_raw else adata.var
    if gene_symbols is not None and gene_symbols not in var.columns:
        raise ValueError(f"`gene_symbols` must be a column of `var` ({listing(var)}), not {gene_symbols!r}.")
    columns = []
    for gene in genes:
        found = np.flatnonzero(var.index == gene)
        if gene_symbols is not None and not len(found):
            found = np.flatnonzero(var[gene_symbols] == gene)
        if not len(found):
            raise ValueError(
                f"{gene!r} is neither a gene in `adata{'.raw' if use_raw else ''}.var_names` nor a column of "
                f"`adata.obs`, which holds {listing(adata.obs.columns)}."
            )
        columns.append(found[0])
    wanted, place = np.unique(columns, return_inverse=True)  # files must be read in order
    if not use_raw and adata.is_view and adata.raw is None and not adata.isbacked:
        adata, wanted = adata[:, wanted], np.arange(len(wanted))  # a view's X is copied when it is read
    matrix = adata.raw.X if use_raw else adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise ValueError("`adata.X` is empty. Name a `layer` to read the genes from.")
    values = in_memory(matrix[:, wanted])
    return dict(
        zip(genes, (values.toarray() if issparse(values) else np.array(values)).T[place], strict=True)
    )


def _add_overlays(extract: AnnData, adata: AnnData, name: str, options: dict[str, Any]) -> None:
    """Hand on the slots that scanpy's ``mask_obs``, ``edges`` and ``arrows`` read."""
    if isinstance(mask := options.get("mask_obs"), str):
        options["mask_obs"] = read_column(adata, mask).to_numpy()
    if options.get("edges") and (key := options.get("neighbors_key") or "neighbors") in adata.uns:
        extract.uns[key] = dict(adata.uns[key])
        graph = adata.uns[key].get("connectivities_key", "connectivities")
        if graph in adata.obsp:
            extract.obsp[graph] = adata.obsp[graph].copy()
    if options.get("arrows"):
        for key in {f"velocity_{name}", f"Delta_{name}"} & set(adata.obsm):
            extract.obsm[key] = np.array(adata.obsm[key])


def _restyle(ax: Any, name: str, earlier: list[Any], size: Any) -> None:
    """Turn one of scanpy's panels into a map."""
    _canvas.equal_aspect(ax)
    for axis in (ax.xaxis, ax.yaxis, *([ax.zaxis] if ax.name == "3d" else [])):
        axis.set_label_text(axis.get_label_text().replace(name, _canvas.map_title(name)))
    for dots in list(ax.collections):
        if (
            isinstance(dots, PathCollection)
            and dots not in earlier
            and (n := len(np.asarray(dots.get_offsets())))
        ):
            if ax.name == "3d" and np.ndim(size) == 0:  # scanpy ignores the size in three dimensions
                dots.set_sizes([4 * _canvas.dot_size(n) if size is None else size])
            quicken(dots)


def _save(figure: Figure, name: str) -> None:
    """Save under the name that scanpy would use. scanpy itself would save before the aspect is set."""
    stem, _, extension = name.rpartition(".")
    if extension not in {"png", "pdf", "svg"}:
        stem, extension = name, sc.settings.file_format_figs
    path = Path(sc.settings.figdir) / f"{stem}{sc.settings.plot_suffix}.{extension}"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, bbox_inches="tight")
