"""``spacemap embed``: from a file to a file."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import scanpy as sc
from anndata import AnnData
from matplotlib.figure import Figure

from spacemap import pl, tl
from spacemap._adata.results.slots import read_column, read_labels, slots
from spacemap._cli import files
from spacemap._cli.arguments import BRIDGE_OPTIONS, INPUT_OPTIONS, MAP_OPTIONS, RECOMPUTE
from spacemap._cli.atomic import cause, staged
from spacemap._cli.cluster import connected
from spacemap._cli.stores import is_zarr

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def embed(args: Namespace) -> None:
    """Check all that can be checked, compute, and only then put the outputs in place."""
    shared, own, bridges = (_given(args, names) for names in (INPUT_OPTIONS, MAP_OPTIONS, BRIDGE_OPTIONS))
    if "recompute" in shared:
        shared["recompute"] = RECOMPUTE[shared["recompute"]]
    name = slots(own.get("key_added"), "spacemap").name
    _check_flags(args, own, bridges)
    _check_output(args.input, args.output)

    cluster = nullcontext() if args.scheduler is None else connected(args.scheduler)
    matrices = "memory" if "fit_size" not in own else "disk" if args.scheduler is None else "dask"

    with ExitStack() as outputs:
        with (
            cluster,
            files.opened(args.input, layer=bridges.get("counts"), matrices=matrices) as adata,
            _verbosity(args.quiet),
        ):
            if bridges:
                read_labels(adata, bridges["groupby"])
            for column in (args.color, bridges.get("batch_key")):
                if column is not None:
                    read_column(adata, column)
            draft = outputs.enter_context(staged(args.output))
            picture = outputs.enter_context(staged(args.plot)) if args.plot else None

            before = files.Snapshot(adata)
            tl.spacemap(adata, **own, **shared)
            if bridges:
                tl.bridges(adata, **bridges, **shared)
            changes = before.changes(adata)
            if picture is not None:
                with _writing(args.plot):
                    _draw(adata, name, args.color or bridges.get("groupby"), picture)
        with _writing(args.output):
            files.save(args.input, draft, changes)
    if not args.quiet:
        print(f"Mapped {adata.n_obs:,} cells to obsm['X_{name}'] in {args.output}")


def _given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if hasattr(args, name)}


def _check_flags(args: Namespace, own: dict[str, Any], bridges: dict[str, Any]) -> None:
    if bridges and "groupby" not in bridges:
        raise ValueError("--counts and --batch-key are options of the bridges, and need --groupby.")
    if args.scheduler is not None and "fit_size" not in own:
        raise ValueError("--scheduler runs the chunks of --fit-size, and needs it.")
    if args.plot is None:
        if args.color is not None:
            raise ValueError("--color is an option of the picture, and needs --plot.")
    elif args.plot.suffix.lower() not in _PICTURES or args.plot.is_dir():
        raise ValueError(f"--plot must be a file that ends in {', '.join(_PICTURES)}, not {args.plot}.")
    elif own.get("n_components", 2) < 2:
        raise ValueError("--plot needs a map of at least 2 dimensions.")
    elif any(args.plot.resolve().is_relative_to(path.resolve()) for path in (args.input, args.output)):
        raise ValueError(f"The picture {args.plot} must lie outside the input and the output.")


def _check_output(source: Path, target: Path) -> None:
    if target.suffix not in (".h5ad", ".zarr"):
        raise ValueError(f"The output must end in .h5ad or .zarr, not {target}.")
    if target.suffix == ".h5ad" and target.is_dir():
        raise ValueError(f"The output {target} is a folder.")
    if target.suffix == ".zarr" and target.exists():
        empty = target.is_dir() and not any(target.iterdir())
        if not empty and not is_zarr(target):
            raise ValueError(
                f"The output {target} exists and is not a zarr store, so it will not be replaced."
            )
    # One file replaces another in a single step. A folder takes two, between which the input would be gone.
    a, b = source.resolve(), target.resolve()
    if (source.is_dir() and b.is_relative_to(a)) or (target.is_dir() and a.is_relative_to(b)):
        raise ValueError(f"The output {target} overlaps the input {source}. Write it somewhere else.")


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises both
        raise OSError(f"Cannot write {target}: {cause(error)}.") from None


@contextmanager
def _verbosity(quiet: bool) -> Iterator[None]:
    before = sc.settings.verbosity
    sc.settings.verbosity = 0 if quiet else before
    try:
        yield
    finally:
        sc.settings.verbosity = before


def _draw(adata: AnnData, basis: str, color: str | None, path: Path) -> None:
    figure = Figure(figsize=(7, 7))  # not a pyplot figure, so that no window system is needed
    pl.spacemap(adata, basis=basis, color=color, ax=figure.add_subplot(), show=False)
    figure.savefig(path, dpi=200, bbox_inches="tight")
