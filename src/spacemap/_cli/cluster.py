"""``--scheduler``: the connection to a Dask cluster that the user runs."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def connected(address: str) -> Iterator[None]:
    """Make this scheduler's client the one that Dask arrays are computed on."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError(
            '--scheduler needs the extra spacemap[dask]. In the clone, run: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield
        except KilledWorker:
            raise OSError(
                "Workers kept dying on the same chunk. See their logs: they may need more memory, or lack spacemap."
            ) from None
