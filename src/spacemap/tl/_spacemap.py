"""sm.tl.spacemap."""

from typing import Literal

import numpy as np
from anndata import AnnData

from spacemap._adata.embed import Request, embed
from spacemap._adata.slots import slots
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric
from spacemap._methods.spacemap import Spacemap


def spacemap(
    adata: AnnData,
    *,
    flavor: Literal["balanced", "paper"] = "balanced",
    density: float = 1.0,
    repulsion: float = 1.0,
    anchor: float = 1.0,
    n_near: int | None = None,
    n_middle: int | None = None,
    eta: float = 0.4,
    d_local: float | None = None,
    d_global: float | None = None,
    n_components: int = 2,
    neighbors_key: str | None = None,
    recompute: bool | Literal["auto"] = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    n_epochs: int | None = None,
    init_pos: str | np.ndarray | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Map the cells so that neighbours, density and global arrangement are all kept."""
    request = Request.of(locals())
    method = Spacemap(
        flavor=flavor,
        n_near=n_near,
        n_middle=n_middle,
        eta=eta,
        d_local=d_local,
        d_global=d_global,
        density=density,
        repulsion=repulsion,
        anchor=anchor,
    )
    where = slots(key_added, "spacemap")
    return embed(adata, "spacemap", method, where, request, n_neighbors=method.fields.total)
