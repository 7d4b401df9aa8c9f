"""Opening a file or a store as an AnnData or a MuData whose large matrices stay on disk."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import anndata
import h5py
import numpy as np
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset

from spacemap._cli.backends import attribute, encoding, is_group, open_root, zarr_format, zipped_group

Matrices = Literal["memory", "disk", "dask"]
"""Where the matrices of ``obsm`` and ``obsp`` are. With "dask", other processes can read ``obsm`` and ``X``."""


@contextmanager
def opened(path: Path, matrices: Matrices = "memory", *, name: str | None = None) -> Iterator[AnnData]:
    """The annotations in memory, with ``X``, ``raw`` and the layers left on disk. Errors call it ``name``."""
    name = name or f"The input {path}"
    _check_kind(path, name)
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (teaches HDF5 further compressions, such as Zstandard)
    with ExitStack() as stack:
        with _reading(name):
            root = stack.enter_context(open_root(path.resolve(), "r"))  # workers have other folders
            keys = list(root)
        stack.enter_context(_naming_filters(root, name))
        if "obs" not in keys or "var" not in keys:
            raise ValueError(f"{name} holds no AnnData object, but: {', '.join(keys) or 'nothing'}.")
        with _reading(name):
            adata = read_ancient(root) if is_ancient(root) else _skeleton(root, matrices)
        yield adata


def is_ancient(root: Any) -> bool:
    """Whether the layout is from before anndata 0.7, which only anndata's reader of whole files knows."""
    return not is_group(root["obs"])


def read_ancient(root: Any) -> AnnData:
    """All of such a file."""
    return anndata.read_h5ad(root.filename) if isinstance(root, h5py.File) else anndata.read_zarr(root)


def _check_kind(path: Path, name: str) -> None:
    if not path.exists():
        raise ValueError(f"{name} does not exist.")
    if path.is_dir():
        if zarr_format(path) is None:
            raise ValueError(f"{name} is a folder, but not a zarr store.")
        return
    if not path.is_file():
        raise ValueError(f"{name} is a pipe or a device. Save it as a file first.")
    with _reading(name):
        path.open("rb").close()  # for the plain error if it may not be read
        known = h5py.is_hdf5(path) or zipped_group(path) is not None
    if path.stat().st_size == 0:
        raise ValueError(f"{name} is empty.")
    if not known:
        raise ValueError(f"{name} is not an .h5ad, .h5mu or .zarr.zip file.")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # noqa: BLE001  (a damaged file can fail in any way, in several libraries)
        state = "is truncated" if "truncated" in str(error) else "cannot be read"
        raise ValueError(f"{name} {state}: {str(error) or type(error).__name__}") from None


@contextmanager
def _naming_filters(root: Any, name: str) -> Iterator[None]:
    """Explain a failure to read compressed data. A file may hold such data and still be mapped without them."""
    try:
        yield
    except (OSError, ValueError) as error:
        failed_read = isinstance(root, h5py.File) and "read data" in str(error)
        if failed_read and (path := root.visititems(_lacks_filter)):
            raise ValueError(
                f"{name} holds {path} in a compression that HDF5 does not know by itself, such as Zstandard. "
                "Run: pip install hdf5plugin"
            ) from None
        raise


def _lacks_filter(path: str, element: Any) -> str | None:
    if is_group(element):
        return None
    settings = element.id.get_create_plist()
    filters = (settings.get_filter(index)[0] for index in range(settings.get_nfilters()))
    return None if all(map(h5py.h5z.filter_avail, filters)) else path


def _matrix(element: Any, where: Matrices) -> Any:
    kind = encoding(element)
    is_dense = kind == "array" or (kind is None and not is_group(element) and element.dtype.kind in "biuf")
    if where == "memory" or not (is_dense or kind in ("csr_matrix", "csc_matrix")):
        return read_elem(element)
    if where == "disk":
        return element if is_dense else sparse_dataset(element)
    if "encoding-type" not in element.attrs:  # anndata has no lazy reader for its older layouts
        return read_elem(element)
    return anndata.experimental.read_elem_lazy(element)


def _skeleton(root: Any, matrices: Matrices) -> AnnData:
    slots = {slot: read_elem(root[slot]) for slot in ("obs", "var", "uns") if slot in root}
    for slot, where in (("obsm", matrices), ("obsp", "disk" if matrices == "dask" else matrices)):
        if slot in root:
            slots[slot] = {key: _matrix(root[slot][key], where) for key in root[slot]}
    if "mod" in root:
        adata = _join_modalities(root, slots, matrices)
    else:
        is_chunked = matrices == "dask" and "X" in root and "encoding-type" in root["X"].attrs
        adata = AnnData(
            _matrix(root["X"], "dask" if is_chunked else "disk") if "X" in root else None, **slots
        )
    _add_extras(adata, root)
    return adata


def _add_extras(adata: AnnData, root: Any) -> None:
    """What a map can do without. Whatever anndata refuses here is still copied."""
    for slot, where in (("layers", "disk"), ("varm", "memory"), ("varp", "disk")):
        for key in root[slot] if slot in root and is_group(root[slot]) else ():
            with suppress(Exception):
                getattr(adata, slot)[key] = _matrix(root[slot][key], where)  # type: ignore[arg-type]
    if "raw" in root and is_group(root["raw"]):
        with suppress(Exception):
            raw = AnnData(_matrix(root["raw/X"], "disk"), var=read_elem(root["raw/var"]))
            adata._raw = anndata.Raw(adata, X=raw.X, var=raw.var)  # the setter would copy the matrix


def _join_modalities(root: Any, slots: dict[str, Any], matrices: Matrices) -> Any:
    try:
        from mudata import MuData
    except (ImportError, TypeError):  # some releases of mudata fail to import beside the newest anndata
        raise ValueError(
            'it holds a MuData, which needs the extra spacemap[mudata]. In the clone, run: pip install ".[mudata]"'
        ) from None
    order = attribute(np.atleast_1d(root["mod"].attrs.get("mod-order", [])))
    names = order if set(order) == set(root["mod"]) else list(root["mod"])
    slots |= {slot: read_elem(root[slot]) for slot in ("obsmap", "varmap") if slot in root}
    cells = slots["obs"].index.copy()
    modalities = {name: _skeleton(root["mod"][name], matrices) for name in names}
    graphs = slots.pop("obsp", {})  # mudata 0.4 would index them in a way that a matrix on disk refuses
    mdata = MuData(modalities, **slots, axis=int(root.attrs.get("axis", 0)))
    if not mdata.obs_names.equals(cells):  # results would be stored beside the wrong cells
        raise ValueError("its cells are not those of its modalities. Read and write it once with mudata.")
    mdata.obsp.update(graphs)
    return mdata
