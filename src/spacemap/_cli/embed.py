"""``spacemap embed``: from a file to a file."""

import os
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import scanpy as sc
from anndata import AnnData

from spacemap import tl
from spacemap._adata.results.slots import read_labels, slots
from spacemap._adata.results.transaction import journal
from spacemap._cli import add_results, links, picture
from spacemap._cli.arguments import BRIDGE_OPTIONS, INPUT_OPTIONS, MAP_OPTIONS, RECOMPUTE
from spacemap._cli.atomic import cause, staged, writing
from spacemap._cli.backends import zarr_format
from spacemap._cli.cluster import connected
from spacemap._cli.reading import Matrices, opened


def embed(args: Namespace) -> None:
    """Check all that can be checked, compute, save, open the output again, and only then put it in place."""
    shared, own, bridges = (_given(args, names) for names in (INPUT_OPTIONS, MAP_OPTIONS, BRIDGE_OPTIONS))
    if "recompute" in shared:
        shared["recompute"] = RECOMPUTE[shared["recompute"]]
    if shared.get("depth") in ("none", "None"):
        shared["depth"] = None
    name = slots(own.get("key_added"), "spacemap").name
    _check_flags(args, own, bridges)
    _check_output(args.input, args.output)

    cluster = nullcontext() if args.scheduler is None else connected(args.scheduler)
    matrices: Matrices = "memory" if "fit_size" not in own else "disk" if args.scheduler is None else "dask"

    with _verbosity(args.quiet), ExitStack() as pictures:
        with ExitStack() as outputs:
            stamp = _stamp(args.input)
            with cluster, opened(args.input, matrices) as adata:
                _check_contents(adata, args, bridges)
                drawing = pictures.enter_context(staged(args.plot, args.input)) if args.plot else None
                draft = outputs.enter_context(staged(args.output, args.input))
                with journal(adata) as changes:
                    tl.spacemap(adata, **own, **shared)
                    if bridges:
                        tl.bridges(adata, **bridges, **shared)
                with writing(args.output):
                    add_results.write_copy(args.input, draft, changes)
                    add_results.verify(draft, adata, changes)
            if _stamp(args.input) != stamp:
                raise OSError(f"The input {args.input} was changed while it was mapped. Nothing was written.")
        if not args.quiet:
            print(f"Mapped {adata.n_obs:,} cells to obsm['X_{name}'] in {args.output}")
            if bridges:
                print(links.report(adata))
        if drawing is not None:
            _draw(args, name, bridges.get("groupby"), drawing)


def _given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if hasattr(args, name)}


def _check_flags(args: Namespace, own: dict[str, Any], bridges: dict[str, Any]) -> None:
    if bridges and "groupby" not in bridges:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in bridges)
        raise ValueError(f"The options of the bridges ({flags}) need --groupby.")
    if args.scheduler is not None and "fit_size" not in own:
        raise ValueError("--scheduler runs the chunks of --fit-size, and needs it.")
    if args.plot is None:
        for flag, value in (("--color", args.color), ("--split-by", args.split_by)):
            if value is not None:
                raise ValueError(f"{flag} is an option of the picture, and needs --plot.")
    elif args.plot.suffix.lower() not in picture.SUFFIXES or args.plot.is_dir():
        raise ValueError(
            f"--plot must be a file that ends in {', '.join(picture.SUFFIXES)}, not {args.plot}."
        )
    elif own.get("n_components", 2) < 2:
        raise ValueError("--plot needs a map of at least 2 dimensions.")
    elif any(_real(args.plot).is_relative_to(_real(path)) for path in (args.input, args.output)):
        raise ValueError(f"The picture {args.plot} must lie outside the input and the output.")


def _check_output(source: Path, target: Path) -> None:
    if target.suffix not in (".h5ad", ".h5mu", ".zarr"):
        zipped = " A .zarr.zip file can be read, but not written." if target.suffix == ".zip" else ""
        raise ValueError(f"The output must end in .h5ad or .zarr (.h5mu for MuData), not {target}.{zipped}")
    if target.suffix != ".zarr" and target.is_dir():
        raise ValueError(f"The output {target} is a folder.")
    if target.suffix == ".zarr" and target.exists() and not _is_replaceable(target):
        raise ValueError(
            f"The output {target} exists and is not a zarr store of cells, so it will not be replaced."
        )
    # One file replaces another in a single step. A folder takes two, between which the input would be gone.
    a, b = _real(source), _real(target)
    if (source.is_dir() and b.is_relative_to(a)) or (target.is_dir() and a.is_relative_to(b)):
        raise ValueError(f"The output {target} overlaps the input {source}. Write it somewhere else.")


def _is_replaceable(path: Path) -> bool:
    """Whether this folder is empty or holds an AnnData. Other zarr stores, such as SpatialData's, hold more."""
    if not path.is_dir():
        return False
    if zarr_format(path) is None:
        return not any(path.iterdir())
    return (path / "obs").is_dir() or not any(map(Path.is_dir, path.iterdir()))


def _check_contents(adata: AnnData, args: Namespace, bridges: dict[str, Any]) -> None:
    """What would otherwise fail only after the map has been made."""
    kind, suffix = ("an AnnData", ".h5ad") if isinstance(adata, AnnData) else ("a MuData", ".h5mu")
    if args.output.suffix not in (suffix, ".zarr"):
        raise ValueError(f"The input {args.input} holds {kind}, so the output must end in {suffix} or .zarr.")
    if bridges:
        read_labels(adata, bridges["groupby"])
    if "batch_key" in bridges:
        read_labels(adata, bridges["batch_key"])
    picture.check(adata, args.color, args.split_by)
    if isinstance(adata, AnnData) and bridges.get("counts") not in (None, "X", *adata.layers):
        layers = ", ".join(filter(None, adata.layers)) or "none"
        raise ValueError(f"There is no layer {bridges['counts']!r} in {args.input}, which has: {layers}.")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `Path.resolve` raises RuntimeError on a loop of links


def _stamp(path: Path) -> tuple[int, ...] | None:
    """What changes when another program writes the file or the store again."""
    if not path.exists():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _draw(args: Namespace, basis: str, groupby: str | None, path: Path) -> None:
    """From the output, once it is in place: nothing that goes wrong here can cost the map."""
    try:
        with opened(args.output, "disk", name=f"The output {args.output}") as adata:
            picture.draw(adata, basis, path, color=args.color, groupby=groupby, split_by=args.split_by)
    except Exception as error:  # noqa: BLE001
        raise OSError(f"The map is saved in {args.output}, but {args.plot} is not: {cause(error)}.") from None


@contextmanager
def _verbosity(quiet: bool) -> Iterator[None]:
    before = sc.settings.verbosity
    sc.settings.verbosity = 0 if quiet else before
    try:
        yield
    finally:
        sc.settings.verbosity = before
