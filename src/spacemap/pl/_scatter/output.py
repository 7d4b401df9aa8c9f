"""How every plot ends: it is saved, shown or returned, by scanpy's rules."""

import os
from collections.abc import Sequence
from pathlib import Path

import scanpy as sc
from matplotlib import pyplot as plt
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spacemap.pl._scatter.text import as_typed

Save = bool | str | os.PathLike[str] | None

_PRINT_DPI = 300


def finish(axes: Sequence[Axes], show: bool | None, save: Save, name: str) -> Axes | list[Axes] | None:
    """Save the figure if that is asked, under a ``name`` such as the plot's. Then show it, or return its axes."""
    as_typed(axes)
    figure = axes[0].figure.figure
    if saving := sc.settings.autosave if save is None else save:
        write(figure, _path(figure, save, name))
    if showing := sc.settings.autoshow if show is None else show:
        plt.show()
    if saving:
        plt.close(figure)
    return None if showing else axes[0] if len(axes) == 1 else list(axes)


def write(figure: Figure, path: Path) -> None:
    """Save for print, with text that can be edited. A figure that lays itself out keeps its exact size."""
    path.parent.mkdir(parents=True, exist_ok=True)
    dpi = _PRINT_DPI if rcParams["savefig.dpi"] == "figure" else None
    if (
        figure.get_constrained_layout()
    ):  # panels of a fixed shape take a second round to leave room for titles
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    with plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(path, dpi=dpi, bbox_inches=None if figure.get_constrained_layout() else "tight")


def _path(figure: Figure, save: Save, name: str) -> Path:
    """A path is taken as it is. Any other string is added to the name, in scanpy's folder of figures."""
    if isinstance(save, os.PathLike) or (isinstance(save, str) and Path(save).name != save):
        path, suffix = Path(save), ""
    else:
        name = name.replace(":", "_") + (save if isinstance(save, str) else "")
        path, suffix = Path(sc.settings.figdir) / name, sc.settings.plot_suffix
    if path.suffix[1:].lower() in figure.canvas.get_supported_filetypes():
        return path.with_stem(path.stem + suffix)
    return path.with_name(f"{path.name}{suffix}.{sc.settings.file_format_figs}")
