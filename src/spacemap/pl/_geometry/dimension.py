"""Intrinsic dimension: on the map, by group, and against scale."""

from collections.abc import Mapping

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from spacemap._adata.results.maps import read_record, read_result_column, result_name
from spacemap._core import checks
from spacemap.pl._geometry.dimension_groups import compare_groups
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import color_groups
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.theme import ink


def dimension(
    adata: AnnData,
    basis: str = "spacemap",
    *,
    groupby: str | None = None,
    n_cells: int | None = None,
    kind: str | None = None,
    key: str | None = None,
    size: float | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw the intrinsic dimension of the data: how many directions they vary in around each cell.

    One cell's estimate is noisy, and in many dimensions all are too low, so read differences between regions
    and not single values. Noise counts as dimensions too: a uniform group of shallow cells scores high.

    The estimate also rises with the number of cells, so on the map a large group scores higher than a small
    one of the same kind. ``groupby`` therefore measures again, in equally many cells of each group.

    Parameters
    ----------
    adata
        Cells on which :func:`spacemap.tl.spacemap` or :func:`spacemap.tl.geometry` has been run, or
        :func:`spacemap.tl.cpm` for ``kind="scale"``.
    basis
        The map to draw on.
    groupby
        A column of labels in ``obs``. Adds a panel with each group's median, quartiles, and 5th and 95th
        percentiles, and its number of cells. Groups of about one size keep their stored estimates, with a
        dashed line at ``d_global``. If groups cannot be measured again, because they are tiny or the
        representation is gone, the stored estimates are drawn in order of size and marked as not comparable.
    n_cells
        How many cells of each group are drawn at random to measure it; a smaller group gets no estimate. By
        default the size of the smallest group that has 50 or more, and at most 500. Raising it looks at a
        finer scale and leaves out more groups.
    kind
        ``"local"`` or ``"global"`` colours the map by the estimate from the near field, or from the near and
        middle fields. ``"scale"`` draws CPM's dimension against distance instead of a map. The default is
        ``"local"``, or ``"scale"`` for a result of CPM.
    key
        The ``key_added`` of the result to draw. By default that of ``basis`` if it has one, else the tool's.
    size
        Area of a dot in square points. By default it shrinks as cells grow in number.
    ax
        Axes to draw on; two with ``groupby``.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, the axes, or a list of them.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.geometry(adata)
    >>> on_map, by_group = sm.pl.dimension(adata, "umap", groupby="bulk_labels", show=False)
    >>> len(by_group.get_yticklabels())
    10
    """
    if n_cells is not None and groupby is None:
        raise ValueError("`n_cells` is the size at which groups are compared. Name them with `groupby`.")
    if kind is None:
        has_local = result_name(adata, key, [basis, "spacemap"], "local_dim") is not None
        candidates = [key] if key else [basis] if has_local else [basis, "cpm"]
        kind = "scale" if any("scales" in read_record(adata, name) for name in candidates) else "local"
    if checks.choice("kind", kind, ("local", "global", "scale")) == "scale":
        if groupby is not None:
            raise ValueError("Dimension against scale is one curve for all cells. Leave out `groupby`.")
        name = key or (basis if "scales" in read_record(adata, basis) else "cpm")
        return finish([_against_scale(read_record(adata, name), name, ax)], show, save, "dimension")

    name, values = read_result_column(adata, key, [basis, "spacemap"], f"{kind}_dim")
    xy = canvas.read_plane(adata, basis)
    groups = None if groupby is None else color_groups(adata, groupby)
    label = f"{kind} dimension"
    if groups is None:
        axes = canvas.panels(ax, stretch=(1.15, 1))
    else:
        comparison = compare_groups(adata, name, kind, values, groups, n_cells)
        axes = canvas.panels(ax, 2, **comparison.room())
        comparison.draw(axes[1], groups, label, str(groupby))
    canvas.draw_values(axes[0], xy, values, label, size=size)
    canvas.frame(axes[0], canvas.map_title(basis))
    return finish(axes, show, save, "dimension")


def _against_scale(record: Mapping, name: str, ax: canvas.AxesLike) -> Axes:
    if not {"scales", "dimensions"} <= set(record):
        raise ValueError(f"`adata.uns[{name!r}]` holds no dimension at each scale. Run `sm.tl.cpm` first.")
    (panel,) = canvas.panels(ax, stretch=(1.1, 0.8))
    panel.plot(
        record["scales"], record["dimensions"], "o-", color=ink(panel, 0.85), markersize=4, linewidth=1.2
    )
    panel.set(xlabel="distance in the data", ylabel="dimension", title="Dimension against scale")
    panel.set_ylim(0, 1.1 * np.nanmax(record["dimensions"]))
    canvas.open_frame(panel)
    return panel
