"""Where a map can be trusted."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize

from spacemap._adata.results.fingerprint import has_moved
from spacemap._adata.results.maps import map_name, read_map, read_numbers, read_record
from spacemap._adata.results.slots import Slots, basis_key
from spacemap._core import checks
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.theme import MISSING, ink

_TOO_DENSE, _TOO_SPARSE = "#2878c8", "#d0202f"
_LOST_COLOR, _DETACHED_COLOR = "#ff2a00", "#c51b8a"


def reliability(
    adata: AnnData,
    basis: str = "spacemap",
    *,
    detached: bool = False,
    size: float | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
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
    detached
        Add a third panel, which marks the pieces that are drawn apart from cells that the neighbour graph
        ties them to. An island in that colour is no evidence of a cell type.
    size
        Area of a dot in square points. By default it shrinks as cells grow in number.
    ax
        Axes to draw on, one for each panel.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, a list of axes.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.reliability(adata, "umap")
    >>> [ax.get_title() for ax in sm.pl.reliability(adata, "umap", show=False)]
    ['UMAP: neighbours kept', 'UMAP: density error']
    """
    key = basis_key(adata, basis)
    positions = read_map(adata, key)
    xy = canvas.plane(positions, basis)
    slots, remedy = Slots(map_name(key)), f"Run `sm.tl.reliability(adata, {basis!r})` first."
    if has_moved(adata, positions, read_record(adata, slots.obs("reliability"))):
        raise ValueError(f"`adata.obsm[{key!r}]` is not the map that was checked. {remedy}")
    apart = (
        read_numbers(adata, slots.obs("detached"), remedy) == 1 if checks.flag("detached", detached) else None
    )
    recall, error, lost = (
        read_numbers(adata, slots.obs(name), remedy) for name in ("recall", "radius_error", "lost")
    )
    axes = canvas.panels(ax, 2 + detached, stretch=(1.15, 1), last=0.85 if detached else 1)
    left, right = axes[:2]

    norm = Normalize(0, canvas.central_range(recall)[1] or 1)
    canvas.draw_values(left, xy, recall, "share of neighbours kept", norm=norm, size=size)
    _mark(left, xy, lost == 1, "lost", _LOST_COLOR, size)
    canvas.frame(left, f"{canvas.map_title(basis)}: neighbours kept")

    # At least a factor of 1.4 either way, so that a faithful map looks pale.
    limit = max(0.5, *np.abs(canvas.central_range(error)))
    label = "log₂ radius error\n(too dense ↔ too sparse)"
    cmap = LinearSegmentedColormap.from_list("radius error", [_TOO_DENSE, ink(right, MISSING), _TOO_SPARSE])
    canvas.draw_values(right, xy, error, label, cmap=cmap, norm=Normalize(-limit, limit), size=size)
    canvas.frame(right, f"{canvas.map_title(basis)}: density error")
    if apart is not None:
        canvas.draw_dots(axes[2], xy[~apart], size=size, among=len(xy), color=ink(axes[2], MISSING))
        _mark(axes[2], xy, apart, "detached", _DETACHED_COLOR, size)
        canvas.frame(axes[2], f"{canvas.map_title(basis)}: detached pieces")
    return finish(axes, show, save, "reliability")


def _mark(ax: Axes, xy: np.ndarray, marked: np.ndarray, name: str, color: str, size: float | None) -> None:
    """Cells that stand out while they are few, and do not bury the map when they are many; and their count."""
    count = int(marked.sum())
    canvas.draw_dots(
        ax, xy[marked], size=size, among=min(len(xy), max(len(xy) // 4, 15 * count)), color=color
    )
    label = f"{name}: {count:,} cell{'s' * (count != 1)} ({100 * count / len(xy):.2f} %)"
    ax.set_xlabel(label, color=color if count else ink(ax, 0.6))
