"""The part of the plot of density that shows the radius against sequencing depth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from spacemap._adata.depth import Depth, read_depth_like
from spacemap._adata.results.maps import read_numbers, read_record
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import Slots
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.theme import ink

_MOST_DOTS = 10_000
_NEARBY = 30
_BINS = 15


@dataclass(frozen=True)
class Correction:
    """A stored radius before and after, and the depth if it is still there."""

    before: np.ndarray
    after: np.ndarray
    depth: Depth | None

    @property
    def is_needed(self) -> bool:
        """Whether anything was removed."""
        return not np.array_equal(self.before, self.after, equal_nan=True)

    def draw(self, left: Axes, right: Axes, positions: np.ndarray) -> None:
        """Both radii against depth, each cell relative to those around it on the map.

        Types differ in both for biological reasons, so a plot over all cells shows trends that are no bias.
        """
        assert self.depth is not None
        known = np.isfinite(self.depth.log) & np.isfinite(positions).all(axis=1)
        rows = np.flatnonzero(known & (self.before > 0) & (self.after > 0))
        rows = rows[canvas.shuffled(len(rows))[:_MOST_DOTS]]
        source = self.depth.key if self.depth.slot == "obs" else f"sum of {self.depth.key}"
        for ax, when, label in (left, "before", "radius"), (right, "after", "corrected radius"):
            ax.set(title=when, xlabel=f"depth ({source})\nvs. nearby cells", ylabel=f"relative {label}")
            canvas.open_frame(ax)
        if len(rows) < 2:
            return
        logs = np.column_stack([self.depth.log[rows], np.log(self.before[rows]), np.log(self.after[rows])])
        nearby = KDTree(positions[rows]).query(positions[rows], min(_NEARBY, len(rows)))[1]
        sizes, *radii = np.exp(logs - logs[nearby].mean(axis=1)).T
        low, high = np.quantile(radii, [0.001, 0.999])
        for ax, radius in zip((left, right), radii, strict=True):
            canvas.draw_dots(ax, np.column_stack([sizes, radius]), color=ink(ax, 0.75), alpha=0.35)
            ax.set(xscale="log", yscale="log", ylim=(low / 1.05, high * 1.05))
            _draw_trend(ax, sizes, radius)
            for axis in (ax.xaxis, ax.yaxis):
                canvas.plain_log_ticks(axis)


def read_correction(adata: AnnData, name: str, radius: np.ndarray, *, needed: bool) -> Correction | None:
    """The correction of the result ``name``. If it is ``needed``, its lack is an error."""
    column, record = Slots(name).obs("radius_corrected"), read_record(adata, name)
    record = section(record, "geometry") or record  # the later of the two wrote the columns
    if column not in adata.obs.columns:
        if needed:
            raise ValueError(
                f"There is no `adata.obs[{column!r}]`. Run `sm.tl.spacemap` or `sm.tl.geometry` with `depth` "
                "naming a column of library sizes."
            )
        return None
    depth = read_depth_like(adata, section(record, "depth"), text(section(record, "input").get("use_rep")))
    if depth is None and needed:
        raise ValueError(f"The depth that `adata.obs[{column!r}]` was corrected for is gone. Restore it.")
    return Correction(radius, read_numbers(adata, column, ""), depth)


def _draw_trend(ax: Axes, sizes: np.ndarray, radius: np.ndarray) -> None:
    cells = pd.DataFrame({"size": sizes, "radius": radius}).sort_values("size")
    if (cells.max() > 1.0001 * cells.min()).all():
        medians = cells.groupby(
            np.arange(len(cells)) * min(_BINS, 1 + len(cells) // 20) // len(cells)
        ).median()
        ax.plot(medians["size"], medians["radius"], color="#d1495b", linewidth=1.5)
        ax.set_title(f"{ax.get_title()}: r = {np.log(cells).corr().iloc[0, 1]:z.2f}")
