"""``spacemap compile``: filling the cache of compiled code, as when an image is built."""

import warnings

import numpy as np
from anndata import AnnData

from spacemap import pp, tl
from spacemap._core.runtime.kernel_cache import writable_folder

_SIZES = (600, 12_000)  # small and large data are searched and laid out by different code


def fill_cache() -> None:
    """Run the usual tools on simulated cells, which compiles what they need for maps of two dimensions."""
    if (folder := writable_folder()) is None:
        raise OSError("No folder can take the compiled code. Set NUMBA_CACHE_DIR to one that can be written.")
    print(f"Compiling into {folder}. This can take a minute.", flush=True)
    with warnings.catch_warnings(action="ignore"):
        for n in _SIZES:
            cells = _cells(n)
            pp.neighbors(cells)
            for tool in (tl.umap, tl.scalemap, tl.spacemap):
                tool(cells, n_epochs=20)
            tl.project(_cells(300), cells)
            tl.reliability(cells)
            tl.compare(cells, "spacemap", groupby="group")
            tl.bridges(cells, "group")
            tl.spacemap(cells, fit_size=n // 2, n_epochs=20)


def _cells(n: int) -> AnnData:
    """Three groups that touch, whose shallow cells are noisier."""
    rng = np.random.default_rng(n)
    group, depth = np.arange(n) % 3, rng.lognormal(0, 0.5, n)
    pcs = 5 * np.eye(30)[group] + rng.normal(size=(n, 30)) / np.sqrt(depth)[:, None]
    pcs[:, 3] += 2 * np.log(depth)
    pcs *= np.linspace(2, 1, 30)  # as in PCs, the last columns vary least
    obs = {"obs_names": np.arange(n).astype(str), "group": group, "total_counts": np.ceil(3000 * depth)}
    return AnnData(obs=obs, obsm={"X_pca": pcs.astype(np.float32)})
