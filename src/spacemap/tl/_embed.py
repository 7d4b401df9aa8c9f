"""The steps that every embedding tool takes around its method: check, read, run, write."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from time import perf_counter
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.graph.read import read_cells
from spacemap._adata.log import hint, info, progress
from spacemap._adata.projection.stated import record_preparation
from spacemap._adata.results.fingerprint import fingerprint
from spacemap._adata.results.save import Entry, check_free, save
from spacemap._adata.results.slots import Slots
from spacemap._core import checks
from spacemap._core.cells import Cells
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.runtime.threads import Workers
from spacemap._methods.run import Result, Run, check_run
from spacemap.tl._start import read_start


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that every embedding tool takes, as the user gave them."""

    n_components: int
    neighbors_key: str | None
    recompute: bool | str
    use_rep: str | None
    n_pcs: int | None
    metric: Metric | None
    n_epochs: int | None
    init_pos: Any
    seed: int
    n_jobs: int | None
    key_added: str | None
    copy: bool

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """From a tool's ``locals()``."""
        named = {field.name: arguments[field.name] for field in fields(cls) if field.name != "seed"}
        return cls(**named, seed=checks.seed(arguments["random_state"], arguments["rng"]))

    def start(self, adata: AnnData, name: str) -> str | np.ndarray | None:
        """``init_pos`` for the tool ``sm.tl.<name>``."""
        maps = [key for key in (self.key_added, name) if key is not None]
        return read_start(adata, self.init_pos, self.n_components, self.seed, maps)


def embed(
    adata: AnnData,
    name: str,
    method: Callable[[Cells, Run], Result],
    where: Slots,
    request: Request,
    *,
    n_neighbors: int | None = None,
    connectivities: bool = False,
    alias: str | None = None,
) -> AnnData | None:
    """Run the ``method`` of the tool ``sm.tl.<name>``, and store its result, also under ``alias``."""
    aliases = [alias] if alias else []
    check_free(adata, where.uns, "map", obsm=[where.obsm, *aliases], aliases=aliases, copy=request.copy)
    began = perf_counter()
    result, source = compute(
        adata, name, method, request, n_neighbors=n_neighbors, connectivities=connectivities
    )
    return store(adata, name, result, source, where, request, began, alias)


def compute(
    adata: AnnData,
    name: str,
    method: Callable[[Cells, Run], Result],
    request: Request,
    *,
    n_neighbors: int | None = None,
    connectivities: bool = False,
) -> tuple[Result, dict[str, Any]]:
    """The method's result, and the record of its input. Nothing is written."""
    n_components, n_epochs = check_run(request.n_components, request.n_epochs)
    init = request.start(adata, name)
    with Workers(request.n_jobs) as workers, progress(name) as tick:
        info(f"computing {name}")
        cells, source = read_cells(
            adata,
            n_neighbors=n_neighbors,
            neighbors_key=request.neighbors_key,
            recompute=request.recompute,
            use_rep=request.use_rep,
            n_pcs=request.n_pcs,
            metric=request.metric,
            seed=request.seed,
            workers=workers,
            connectivities=connectivities,
        )
        result = method(cells, Run(n_components, n_epochs, init, request.seed, workers, tick))
    return result, source


def store(
    adata: AnnData,
    name: str,
    result: Result,
    source: dict[str, Any],
    where: Slots,
    request: Request,
    began: float,
    alias: str | None = None,
) -> AnnData | None:
    """Write a result with the record of how it was made."""
    params = {"n_components": request.n_components, "random_state": request.seed, **result.params}
    if request.init_pos is not None:
        params["init_pos"] = request.init_pos if isinstance(request.init_pos, str) else "array"
    columns = {where.obs(name): values for name, values in result.columns.items()}
    record = {"method": name, "params": params, "input": source, **result.record}
    # For `sm.tl.project`, after the genes or the map have been changed.
    record |= {"preparation": record_preparation(adata), "landmarks": fingerprint(adata, result.positions)}
    maps = {key: result.positions.copy() for key in (where.obsm, alias) if key}
    written = save(
        adata,
        Entry(where.uns, "map", record, columns, maps, aliases=(alias,) if alias else ()),
        copy=request.copy,
    )
    info(f"    finished ({perf_counter() - began:.1f} s)")
    added = "".join(f", obs[{key!r}]" for key, values in columns.items() if values is not None)
    hint(f"    added obsm[{where.obsm!r}], uns[{where.uns!r}]{added}")
    return written
