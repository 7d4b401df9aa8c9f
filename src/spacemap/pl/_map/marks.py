"""What tells a map's reader its groups and its axes."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.transforms import ScaledTranslation

from spacemap.pl._scatter.colors import Groups
from spacemap.pl._scatter.labels import Labels
from spacemap.pl._scatter.legend import add_legend
from spacemap.pl._scatter.text import points
from spacemap.pl._scatter.theme import ink

ON_MAP = ("on data", "numbered")


def colored(groups: Groups, options: dict[str, Any]) -> Groups:
    """The groups without the cells that ``groups`` and ``mask_obs`` leave grey."""
    kept = np.array([*(name in _shown(groups, options) for name in groups.names), False])[groups.codes]
    if options["mask_obs"] is not None:
        kept &= options["mask_obs"]
    return replace(groups, codes=np.where(kept, groups.codes, -1))


def write_names(ax: Axes, xy: np.ndarray, groups: Groups, options: dict[str, Any]) -> None:
    """Put names or numbers on the map, if ``legend_loc`` asks for them."""
    if (loc := options.get("legend_loc")) not in ON_MAP:
        return
    size = options.get("legend_fontsize")
    Labels(ax).add_groups(
        xy,
        groups,
        _numbers(groups) if loc == "numbered" else None,
        fontsize=size or "small",
        shrink=size is None,
        weight=options.get("legend_fontweight", "normal"),
        halo=options.get("legend_fontoutline"),
    )


def write_legend(ax: Axes, groups: Groups, options: dict[str, Any], *, widen: bool) -> None:
    """Add the legend that ``legend_loc`` asks for."""
    if (loc := options.get("legend_loc", "right margin")) in (None, "none", "on data"):
        return
    texts = {name: name for name in groups.names}
    if loc == "numbered":
        texts = {name: name if name == n else f"{n}  {name}" for name, n in _numbers(groups).items()}
    shown = _shown(groups, options)
    entries = {texts[name]: groups.colors[code] for code, name in enumerate(groups.names) if name in shown}
    if (groups.codes < 0).any() and options.get("na_in_legend", True):
        entries["no label" if "NA" in entries else "NA"] = options["na_color"]
    loc = "right margin" if loc == "numbered" else loc
    add_legend(ax, entries, loc=loc, fontsize=options.get("legend_fontsize"), widen=widen)


def _shown(groups: Groups, options: dict[str, Any]) -> list[str]:
    return options.get("groups") or groups.names


def _numbers(groups: Groups) -> dict[str, str]:
    """From 1, in the order of the categories. Clusters that are numbers already keep theirs."""
    own = all(name.isdecimal() for name in groups.names)
    return {name: name if own else str(number) for number, name in enumerate(groups.names, 1)}


def corner_axes(ax: Axes) -> None:
    """Replace the frame by two short arrows in the lower left corner, if the axes are named."""
    ax.set_frame_on(False)
    if not (ax.get_xlabel() and ax.get_ylabel()):
        ax.set(xlabel="", ylabel="")
        return
    size = points("x-small")
    ax.set_xlabel(ax.get_xlabel(), loc="left", fontsize=size, labelpad=2)
    ax.set_ylabel(ax.get_ylabel(), loc="bottom", fontsize=size, labelpad=2)
    inches = ax.figure.figure.dpi_scale_trans + ScaledTranslation(0, 0, ax.transAxes)  # type: ignore[arg-type]
    style: dict[str, Any] = {
        "arrowstyle": "-|>",
        "shrinkA": 0,
        "shrinkB": 0,
        "linewidth": 0.7,
        "clip_on": False,
    }
    for tip in np.eye(2) * 6 * size / 72:
        arrow = FancyArrowPatch(
            (0, 0), tuple(tip), mutation_scale=size, color=ink(ax), transform=inches, **style
        )
        ax.add_artist(arrow).set_in_layout(False)
