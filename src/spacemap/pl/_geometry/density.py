"""Density in the data, and how well a map keeps it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm

from spacemap._adata.results.maps import basis_list, map_record, read_result_column
from spacemap._adata.results.records import section
from spacemap._adata.results.slots import Slots, basis_keys, read_basis
from spacemap._adata.results.truth import read_stored_truth
from spacemap._core import checks
from spacemap._core.neighbors.points import check_count
from spacemap._core.quality.local import density_score
from spacemap._core.quality.scores import sample_radii
from spacemap._core.runtime.threads import Workers
from spacemap.pl._geometry.depth_panel import read_correction
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.output import Save, finish
from spacemap.pl._scatter.theme import ink

# Dense is bright, short of the yellow that fades on white.
_COLORS = ListedColormap(colormaps["plasma"](np.linspace(0.9, 0, 256)))


@dataclass(frozen=True)
class _View:
    """A radius in the data: of all cells, and of those that a map is scored on."""

    name: str
    values: np.ndarray
    sample: np.ndarray
    column: str | None = None
    """The stored column, if it stands in for a radius that could not be measured again."""

    def score(self, on_map: np.ndarray) -> str:
        known = np.isfinite(self.sample)
        score = density_score(self.sample[known], on_map[known])
        return f"R² = {score:z.2f}" if np.isfinite(score) else "R² is undefined"


def density(
    adata: AnnData,
    basis: str | Iterable[str] = "spacemap",
    *,
    key: str | None = None,
    depth: bool | None = None,
    size: float | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw density in the data on a map, beside a plot of how well the map keeps it.

    Each map gets a row. On the left, cells are coloured by their stored local radius: small where the data
    are dense. On the right, the RMS distance to 15 neighbours on the map is set against the same in the data,
    for up to 3,000 cells, as in the ScaleMAP paper. The R² is the ``density`` of :func:`spacemap.tl.compare`,
    and is negative if the line falls. If the representation is not at hand, the stored radius stands in for
    it, and the panel says so.

    Density depends on how many cells of each kind were sampled, and on their noise, as well as on biology. If
    the radius was corrected for sequencing depth, a last row shows it against depth, before and after. There
    each cell is set against the 30 around it on the first map, since types may truly differ in both. A map
    that was drawn from the corrected radius is coloured by that one and scored against it, as in the
    ``density_corrected`` of :func:`spacemap.tl.compare`; the other R² is printed in the corner. The correction
    also removes noise that a whole type shares, so types of equal depth can come closer (:doc:`/methods/depth`).

    Parameters
    ----------
    adata
        Cells on which :func:`spacemap.tl.spacemap`, :func:`spacemap.tl.geometry` or
        :func:`spacemap.tl.scalemap` has been run.
    basis
        One or more maps in ``obsm``, from any tool, with or without ``X_``.
    key
        The ``key_added`` of the result whose radius colours the maps. By default that of the first map that
        has one, else the tools' own.
    depth
        Whether to draw the row on depth. By default it is added below the maps if there is a correction and
        ``ax`` is not given. True also takes two more ``ax``, and returns them.
    size
        Area of a dot on the maps in square points. By default it shrinks as cells grow in number.
    ax
        Axes to draw on, two for each map.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure, as in :func:`spacemap.pl.spacemap`.

    Returns
    -------
    With ``show=False``, a list of axes, row by row: two for each map, and two more with ``depth=True``.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.geometry(adata)
    >>> on_map, fit = sm.pl.density(adata, "umap", show=False)
    >>> fit.get_ylabel()
    'radius on the map'
    """
    maps = {name: read_basis(adata, name) for name in basis_keys(adata, basis_list(basis)).values()}
    planes = [canvas.plane(positions, name) for name, positions in maps.items()]
    result, stored = read_result_column(adata, key, [*maps, "spacemap", "scalemap"], "radius")
    column = Slots(result).obs("radius")
    check_count(adata.n_obs)
    if not (stored > 0).any():
        raise ValueError(f"`adata.obs[{column!r}]` holds no radius above 0, so there is no density to draw.")
    asked = depth is not None and checks.flag("depth", depth)
    correction = (
        None if depth is not None and not asked else read_correction(adata, result, stored, needed=asked)
    )
    with_row = correction is not None and correction.depth is not None and (asked or ax is None)
    n_axes = 2 * len(maps)
    canvas.check_axes(ax, n_axes + 2 * with_row)
    points = read_stored_truth(adata, result)
    with Workers() as workers:
        samples = [sample_radii(positions, workers) for positions in maps.values()]
        in_data = stored[samples[0][0]] if points is None else sample_radii(points, workers)[1]

    axes = canvas.panels(ax, n_axes + 2 * with_row, ncols=2, stretch=(1.05, 0.95), last=0.85)
    lefts, rights = axes[:n_axes:2], axes[1:n_axes:2]
    for left, right, name, xy, (rows, on_map) in zip(lefts, rights, maps, planes, samples, strict=True):
        views = [_View("radius in the data", stored, in_data, column if points is None else None)]
        if correction is not None and correction.is_needed:
            views.append(_View("corrected radius", correction.after, correction.after[rows]))
        # A map is shown with the radius that it was drawn from.
        first, *others = views[::-1] if _is_corrected(adata, name) else views
        low, high = canvas.central_range(first.values[first.values > 0])
        colors = np.maximum(first.values, low)  # a log scale has no colour for 0
        label = first.name + " (dense ↔ sparse)" * (first is views[0])
        canvas.draw_values(left, xy, colors, label, cmap=_COLORS, norm=LogNorm(low, high), size=size)
        canvas.frame(left, canvas.map_title(name))
        _draw_fit(right, first, on_map)
        for other in others:
            note = f"{'corrected' if other is views[1] else 'uncorrected'}: {other.score(on_map)}"
            canvas.write_on(right, 1, 0.02, note, transform=right.transAxes, ha="right", va="bottom")
    if correction is not None and with_row:
        correction.draw(axes[-2], axes[-1], next(iter(maps.values())))
    return finish(axes if asked else axes[:n_axes], show, save, "density")


def _is_corrected(adata: AnnData, key: str) -> bool:
    depth = section(map_record(adata, key), "depth")
    return bool(section(depth, "rule") or depth.get("floor"))


def _draw_fit(ax: Axes, view: _View, on_map: np.ndarray) -> None:
    """The log-log plot."""
    in_data, column = view.sample, view.column
    ax.set(
        title=view.score(on_map) + (" against the stored radius" if column else ""),
        xlabel=view.name + (f" ({column})" if column else ""),
        ylabel="radius on the map",
    )
    canvas.open_frame(ax)
    shown = np.isfinite(in_data) & (in_data > 0) & (on_map > 0)
    if not shown.any():
        return
    x, y = in_data[shown], on_map[shown]
    canvas.draw_dots(ax, np.column_stack([x, y]), color=ink(ax, 0.75), alpha=0.35)
    ax.set(xscale="log", yscale="log")
    if np.ptp(np.log(x)) > 1e-6:
        line = np.polynomial.Polynomial.fit(np.log(x), np.log(y), 1)
        ends = np.quantile(x, [0.002, 0.998])
        ax.plot(ends, np.exp(line(np.log(ends))), color="#d1495b", linewidth=1.5)
    for axis in (ax.xaxis, ax.yaxis):
        canvas.plain_log_ticks(axis)
