"""The part of the plot of density that shows the radius against sequencing depth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from spacemap._adata.depth import Depth, read_depth_like
from spacemap._adata.results.maps import read_numbers, read_record
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import Slots
from spacemap.pl._scatter import canvas

_MOST_DOTS = 10_000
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

    def draw(self, left: Axes, right: Axes) -> None:
        """Both radii on one scale, each with its running median."""
        assert self.depth is not None
        rows = np.flatnonzero(np.isfinite(self.depth.log) & (self.before > 0) & (self.after > 0))
        rows = rows[canvas.shuffled(len(rows))[:_MOST_DOTS]]
        sizes, both = np.exp(self.depth.log[rows]), np.r_[self.before[rows], self.after[rows]]
        source = self.depth.key if self.depth.slot == "obs" else f"sum of {self.depth.key}"
        panels = (left, self.before, "before", "radius"), (right, self.after, "after", "corrected radius")
        for ax, radius, when, label in panels:
            ax.set(title=when, xlabel=f"depth ({source})", ylabel=label)
            canvas.open_frame(ax)
            if not len(rows):
                continue
            canvas.draw_dots(ax, np.column_stack([sizes, radius[rows]]), color="0.25", alpha=0.35)
            ax.set(xscale="log", yscale="log", ylim=(both.min() / 1.05, both.max() * 1.05))
            _draw_trend(ax, sizes, radius[rows])
            for axis in (ax.xaxis, ax.yaxis):
                canvas.plain_log_ticks(axis)
            ax.xaxis.set_major_formatter(EngFormatter(sep="") if sizes.max() > 1000 else "{x:g}")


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
    if cells.nunique().min() > 1:
        medians = cells.groupby(
            np.arange(len(cells)) * min(_BINS, 1 + len(cells) // 20) // len(cells)
        ).median()
        ax.plot(medians["size"], medians["radius"], color="#d1495b", linewidth=1.5)
        ax.set_title(f"{ax.get_title()}: r = {np.log(cells).corr().iloc[0, 1]:z.2f}")
