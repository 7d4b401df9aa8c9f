"""Reading only what a map needs from an .h5ad file or a zarr store, and saving a copy with the map added.

The copy is made of the stored bytes, not of a loaded object, so it needs little memory and keeps even what
anndata does not know.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from spacemap._cli.stores import attribute, convert, copy_bytes, is_group, is_zarr, open_root

Changes = dict[str, dict[str, Any]]
"""For each slot, the new value of each key; None for one that is gone."""

_SLOTS = ("obs", "obsm", "uns")
_MATRICES = ("array", "csr_matrix", "csc_matrix")


@contextmanager
def opened(path: Path, *, layer: str | None = None, matrices: str = "memory") -> Iterator[AnnData]:
    """The annotations in memory, with ``X`` and this one layer left on disk.

    The ``matrices`` of ``obsm`` and ``obsp`` are in "memory" or on "disk". With "dask", those of ``obsm`` and ``X``
    are Dask arrays, which other processes can read.
    """
    if not path.exists():
        raise ValueError(f"The input {path} does not exist.")
    if path.is_dir() and not is_zarr(path):
        raise ValueError(f"The input {path} is a folder, but not a zarr store.")
    if path.is_file():
        path.open("rb").close()  # for the plain error if it may not be read
        if not h5py.is_hdf5(path):
            kind = "is empty" if path.stat().st_size == 0 else "is not an .h5ad file"
            raise ValueError(f"The input {path} {kind}.")
    with ExitStack() as stack:
        with _reading(path):
            root = stack.enter_context(open_root(path.resolve(), "r"))  # workers have other folders
            keys = list(root)
        if "obs" not in keys or "var" not in keys or "mod" in keys:
            raise ValueError(
                f"The input {path} holds no AnnData object, but: {', '.join(keys) or 'nothing'}."
            )
        layers = list(root["layers"]) if "layers" in keys else []
        if layer not in (None, "X", *layers):
            raise ValueError(
                f"There is no layer {layer!r} in {path}, which has: {', '.join(layers) or 'none'}."
            )
        with _reading(path):
            adata = (
                _read(path)
                if _is_ancient(root)
                else _skeleton(root, layer if layer in layers else None, matrices)
            )
        yield adata


class Snapshot:
    """The slots of an object at one time, to tell later what was written."""

    def __init__(self, adata: AnnData) -> None:
        self._obs = adata.obs.copy()
        self._held = {"obsm": dict(adata.obsm), "uns": dict(adata.uns)}

    def changes(self, adata: AnnData) -> Changes:
        """What has been set or removed since."""
        old, new = self._obs, adata.obs
        changes: Changes = {
            "obs": {c: new[c].values for c in new if c not in old or not new[c].equals(old[c])}
        }
        changes["obs"] |= {column: None for column in old if column not in new}
        for slot, held in self._held.items():
            now = dict(getattr(adata, slot))
            changes[slot] = {key: now.get(key) for key in held | now if now.get(key) is not held.get(key)}
        return changes


def save(source: Path, target: Path, changes: Changes) -> None:
    """Write a new file or folder: all of ``source``, with these changes. The suffix gives the format."""
    to_zarr = target.suffix == ".zarr"
    with open_root(source, "r") as root:
        if _is_ancient(root):
            adata = _read(source)
            adata.write_zarr(target) if to_zarr else adata.write_h5ad(target)
        elif source.is_dir() == to_zarr:
            copy_bytes(source, target)
        else:
            with open_root(target, "w") as copy:
                convert(root, copy)
    with open_root(target, "r+") as root:
        for slot in _SLOTS:
            _patch(root, slot, changes[slot])
    if to_zarr:  # a copied summary of the metadata would hide the new keys
        import zarr

        zarr.consolidate_metadata(str(target))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # noqa: BLE001  (a damaged file can fail in any way, in several libraries)
        state = "is truncated" if "truncated" in str(error) else "cannot be read"
        raise ValueError(f"The input {path} {state}: {error or type(error).__name__}") from None


def _is_ancient(root: Any) -> bool:
    """Whether the layout is from before anndata 0.7, which only anndata's reader of whole files knows."""
    return not is_group(root["obs"])


def _read(path: Path) -> AnnData:
    return anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)


def _skeleton(root: Any, layer: str | None, matrices: str) -> AnnData:
    def on_disk(element: Any) -> Any:
        return sparse_dataset(element) if is_group(element) else element

    def lazily(element: Any) -> Any:
        experimental = anndata.experimental  # the function was renamed in anndata 0.12
        return (getattr(experimental, "read_elem_lazy", None) or experimental.read_elem_as_dask)(element)

    def matrix(element: Any, leave: Callable[[Any], Any]) -> Any:
        leaves = matrices != "memory" and attribute(element.attrs.get("encoding-type")) in _MATRICES
        return leave(element) if leaves else read_elem(element)

    for_chunks = lazily if matrices == "dask" else on_disk
    slots: dict[str, Any] = {slot: read_elem(root[slot]) for slot in ("obs", "var", "uns") if slot in root}
    for slot, leave in (("obsm", for_chunks), ("obsp", on_disk)):
        if slot in root:
            slots[slot] = {key: matrix(root[slot][key], leave) for key in root[slot]}
    if "X" in root and root["X"].attrs.get("encoding-type") != "null":
        slots["X"] = for_chunks(root["X"])
    if layer is not None:
        slots["layers"] = {layer: on_disk(root["layers"][layer])}
    return AnnData(**slots)


def _patch(root: Any, slot: str, values: Mapping[str, Any]) -> None:
    if slot not in root:
        write_elem(root, slot, {})
    group = root[slot]
    for key, value in values.items():
        if key in group:
            del group[key]
        if value is not None:
            write_elem(group, key, value)
    if slot == "obs":
        columns = dict.fromkeys([*attribute(np.atleast_1d(group.attrs["column-order"])), *values])
        group.attrs["column-order"] = [
            name for name in columns if name not in values or values[name] is not None
        ]
