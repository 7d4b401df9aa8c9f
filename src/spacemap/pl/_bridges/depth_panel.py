"""Depth against position for one link: the picture of its verdict."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spacemap._adata.bridges.stored import Pair, StoredLinks
from spacemap._adata.results.records import section
from spacemap._core.bridges.depths import Role
from spacemap.pl._bridges.overview import MARKS
from spacemap.pl._scatter import canvas

_DOTS: dict[Role, dict[str, Any]] = {
    Role.ORDINARY: {"label": "ordinary", "color": "#111111", "linewidths": 0},
    Role.DEEP: {"label": "deep, in doubt", "facecolors": "none", "edgecolors": "0.25", "linewidths": 0.5},
    Role.DOUBLET: {"label": "doublet", **MARKS["doublets"]},
    Role.SHALLOW: {"label": "shallow", **MARKS["shallow"]},
}


def has_depths(links: StoredLinks, row: int) -> bool:
    """Whether depth was known for a link."""
    return bool((np.asarray(section(links.record, "depths").get("link", [])) == row).any())


def draw_depths(ax: Axes, links: StoredLinks, pair: Pair) -> None:
    """Simulated doublets at the back, a sample of both groups in grey, and the cells between."""
    stored, link = links.record["depths"], links.table.iloc[pair.row]
    own = np.asarray(stored["link"]) == pair.row
    role, position, depth = (np.asarray(stored[key])[own] for key in ("role", "position", "depth"))
    position = links.places(pair, position)

    def dots(which: Role, **style: Any) -> None:
        if (role == which).any():
            ax.scatter(position[role == which], depth[role == which], rasterized=canvas.rasterized(), **style)

    dots(Role.SIMULATED, s=45, color="#fbd9b5", alpha=0.6, linewidths=0, label="simulated doublets")
    for which in (Role.SOURCE, Role.TARGET):
        dots(which, s=4, color="0.62", linewidths=0)
    for which, style in _DOTS.items():
        dots(which, s=12, **style)
    grid = links.places(pair, np.asarray(links.record["profiles"]["position"][pair.row]))
    (limit,) = ax.plot(grid, stored["lowest"][pair.row], color="0.4", linewidth=0.8, linestyle=":")
    limit.set_label("shallow below")
    low, high = np.log(depth.min()), np.log(depth.max())
    ax.set(
        yscale="log",
        xlim=(grid.min(), grid.max()),
        ylim=np.exp([low - 0.05 * (high - low) - 0.01, high + 0.32 * (high - low) + 0.01]),
        ylabel="depth (library size)",
        title=f"{link['n_seen']:,} ordinary cells,\n{link['n_expected']:,.1f} expected",
    )
    canvas.plain_log_ticks(ax.yaxis)
    ax.legend(fontsize="x-small", frameon=False, loc="upper center", ncols=2, columnspacing=0.8)
    canvas.open_frame(ax)
