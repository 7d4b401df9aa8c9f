"""scanpy's embedding plot, with equal aspect."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spacemap._adata.results.maps import map_name, read_map
from spacemap._adata.results.slots import basis_key
from spacemap.pl._map.embedding import as_list, check_groups, read_mask
from spacemap.pl._map.marks import ON_MAP
from spacemap.pl._map.reference import read_reference
from spacemap.pl._map.scene import Scene
from spacemap.pl._map.split import Split
from spacemap.pl._scatter import canvas
from spacemap.pl._scatter.colors import Groups, keep_colors, read_colors
from spacemap.pl._scatter.output import Save, finish


def spacemap(
    adata: AnnData,
    *,
    color: str | Sequence[str] | None = None,
    basis: str = "spacemap",
    split_by: str | None = None,
    reference: AnnData | None = None,
    ax: canvas.AxesLike = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Figure | Axes | list[Axes] | None:
    """Draw the map, as :func:`scanpy.pl.umap` draws UMAP.

    Unlike scanpy's plots, every panel has the same scale on all axes, because stretching a map falsifies its
    density. The figure is widened to hold its legends. Labels and titles are drawn as typed, never as formulas.
    Groups are drawn mixed, so that the last sample in the file does not cover the others; ``sort_order=False``
    keeps the file's order. A view is drawn without being copied. From 100,000 cells the dots are drawn as one
    image, paler where cells are few; a larger ``size`` brings ordinary dots back.

    Parameters
    ----------
    adata
        Cells with a map from :func:`spacemap.tl.spacemap`: an AnnData or a MuData.
    color
        Columns of ``obs`` or genes, a panel for each. Numbers get a colour bar, and all else a legend. In a
        MuData, ``"rna:CD4"`` or ``"rna:leiden"`` names the modality, which is needed if several have the name.
    basis
        The map in ``obsm``, with or without ``X_``: the ``key_added`` that it was made with, or another
        tool's map, such as ``"scalemap"``.
    split_by
        A column of ``obs``, such as the condition. Each of its values gets a panel, with the other cells faint
        behind. The panels have the same limits, dots and colours, and one legend or colour bar for each
        ``color``, which starts a new row. A panel with more cells looks denser for that reason alone.
    reference
        The cells on whose map :func:`spacemap.tl.project` placed ``adata``. They are drawn underneath in grey,
        and groups without colours of their own take the reference's.
    ax
        Axes to draw a single panel on, or with ``split_by`` one for each panel. If cells are drawn there already,
        the new dots match theirs.
    show
        Show the figure instead of returning its axes. By default, ``sc.settings.autoshow``.
    save
        Save the figure in ``sc.settings.figdir``. A string is added to the file's name, and may end in
        ``.png``, ``.pdf`` or ``.svg``. A :class:`~pathlib.Path`, or a string with a folder in it, is the file
        itself. Text stays editable, and images have 300 dpi unless ``savefig.dpi`` is set.
    return_fig
        Return the figure, unshown.
    **kwargs
        Any option of :func:`scanpy.pl.embedding`, such as ``groups``, ``legend_loc``, ``layer``, ``vmax``, or
        ``projection="3d"`` for a map with three components. ``legend_loc="on data"`` puts each name in its
        group's main piece, or beside it with a line, clear of other names and of small groups. Two values are
        new: ``legend_loc="numbered"`` puts numbers on the map and names in the legend, and ``frameon="corner"``
        draws two short axes in place of the frame.

    Returns
    -------
    With ``show=False``, the axes, or a list of them. As in scanpy, the colours given to groups are kept in
    ``uns["<color>_colors"]``, and a column of strings that is drawn becomes categorical; except on a view.
    A stored palette, which may also be a dict or have R's colour names, is replaced only if it is too short or
    ``palette`` is given. Without ``palette``, a colour too like the background is drawn darker or lighter.

    Examples
    --------
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> axes = sm.pl.spacemap(adata, basis="umap", color=["bulk_labels", "CST3"], show=False)
    >>> [ax.get_title() for ax in axes]
    ['bulk_labels', 'CST3']
    """
    key = basis_key(adata, basis)
    positions, name = read_map(adata, key), map_name(key)
    _check_options(kwargs, basis, positions.shape[1])
    behind = None if reference is None else read_reference(adata, key, reference, positions.shape[1])
    keys = as_list(color) or [None]
    source = {option: kwargs.pop(option, None) for option in ("use_raw", "layer", "gene_symbols")}
    colors = read_colors(adata, [each for each in keys if each is not None], reference=reference, **source)
    groups = {each: found for each, found in colors.items() if isinstance(found, Groups)}
    check_groups(groups, kwargs)
    kwargs["mask_obs"] = read_mask(adata, kwargs.get("mask_obs"))
    split = None if split_by is None else Split.read(adata, split_by, keys, kwargs)
    given = canvas.check_axes(ax, 1 if split is None else len(split.titles))

    with _closing_on_error():
        scene = Scene(adata, name, positions, colors, behind, kwargs, given, split)
        axes = scene.draw(keys) if split is None else scene.draw_split(keys, split)
    own_palette = kwargs.get("palette") is not None
    for column, found in groups.items():
        keep_colors(
            adata, column, (scene.groups[column] if own_palette else found).palette(), replace=own_palette
        )
    if return_fig:
        finish(axes, False, save or False, name)
        return axes[0].figure.figure
    return finish(axes, show, save, name)


def _check_options(options: dict[str, Any], basis: str, n_components: int) -> None:
    is_3d, frame = options.get("projection") == "3d", options.get("frameon")
    if n_components < 2 + is_3d:
        raise ValueError(
            f"The map {basis!r} has too few components for this plot. Make it with `n_components={2 + is_3d}`."
        )
    if isinstance(frame, str) and frame != "corner":
        raise ValueError(f"`frameon` must be True, False or 'corner', not {frame!r}.")
    if is_3d and (frame == "corner" or options.get("legend_loc") in ON_MAP):
        raise ValueError(
            "Names, numbers and corner axes are drawn on flat maps only. Leave out `projection`."
        )


@contextmanager
def _closing_on_error() -> Iterator[None]:
    """An option that scanpy or matplotlib refuses leaves no figure open."""
    before = set(plt.get_fignums())
    try:
        yield
    except Exception:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
        raise
