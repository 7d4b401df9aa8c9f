"""Where a map can be trusted."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize

from spacemap._adata.results.maps import map_name, read_numbers
from spacemap._adata.results.slots import Slots
from spacemap.pl import _canvas

# The middle is grey, since white cells would vanish.
_ERROR_COLORS = LinearSegmentedColormap.from_list("radius error", ["#2166ac", "#dddddd", "#b2182b"])
_LOST_COLOR = "#ff2a00"


def reliability(
    adata: AnnData,
    basis: str = "spacemap",
    *,
    size: float | None = None,
    ax: _canvas.AxesLike = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw which cells a map puts away from their neighbours, and which at the wrong density.

    The first panel has each cell's recall, with the cells that keep no neighbour in red. The second has the
    radius error: red cells look sparser than they are, and blue ones denser.

    Parameters
    ----------
    adata
        Cells on which :func:`spacemap.tl.reliability` has been run.
    basis
        The map that was checked.
    size
        Area of a dot in square points. By default it shrinks as cells grow in number.
    ax
        Two axes to draw on.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.

    Returns
    -------
    With ``show=False``, the two axes.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.reliability(adata, "umap")
    >>> [ax.get_title() for ax in sm.pl.reliability(adata, "umap", show=False)]
    ['UMAP: neighbours kept', 'UMAP: density error']
    """
    xy = _canvas.read_plane(adata, basis)
    slots, remedy = Slots(map_name(basis)), f"Run `sm.tl.reliability(adata, {basis!r})` first."
    recall, error, lost = (
        read_numbers(adata, slots.obs(name), remedy) for name in ("recall", "radius_error", "lost")
    )
    size = _canvas.dot_size(len(xy)) if size is None else size
    left, right = axes = _canvas.panels(ax, 2, stretch=(1.15, 1))

    norm = Normalize(0, _canvas.central_range(recall)[1] or 1)
    _canvas.draw_values(left, xy, recall, "share of neighbours kept", norm=norm, size=size)
    count = int((lost == 1).sum())
    label = f"lost: {count:,} cell{'s' * (count != 1)} ({100 * count / len(xy):.2f} %)"
    # Lost cells stand out while they are few, and do not bury the map when they are many.
    marked = max(size, min(2 * size + 4, 1500 / max(count, 1)))
    _canvas.draw_dots(left, xy[lost == 1], size=marked, color=_LOST_COLOR)
    _canvas.frame(left, f"{_canvas.map_title(basis)}: neighbours kept")
    left.set_xlabel(label, color=_LOST_COLOR if count else "0.4")

    # At least a factor of 1.4 either way, so that a faithful map looks pale.
    limit = max(0.5, *np.abs(_canvas.central_range(error)))
    label = "log₂ radius error (too dense ↔ too sparse)"
    _canvas.draw_values(right, xy, error, label, cmap=_ERROR_COLORS, norm=Normalize(-limit, limit), size=size)
    _canvas.frame(right, f"{_canvas.map_title(basis)}: density error")
    return _canvas.finish(axes, show)
