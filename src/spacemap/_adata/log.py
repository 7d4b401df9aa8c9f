"""Messages and progress bars that follow ``sc.settings.verbosity``."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

import scanpy as sc

PATIENCE = 3.0
"""Seconds before a progress bar appears."""

_WARNING, _INFO, _HINT = 1, 2, 3
_NOTEBOOKS = ("ipykernel", "marimo")  # packages whose streams lead to a cell's output


def notice(message: str) -> None:
    """Say what was done on the user's behalf, at the default verbosity and above. It is no warning."""
    _say(_WARNING, message)


def info(message: str) -> None:
    """Say what is being done, at verbosity "info" and above."""
    _say(_INFO, message)


def hint(message: str) -> None:
    """Give a detail, at verbosity "hint" and above."""
    _say(_HINT, message)


def _say(level: int, message: str) -> None:
    if sc.settings.verbosity >= level:
        print(message, file=sc.settings.logfile or sys.stderr, flush=True)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook. In a pipeline's log, each redrawing would stay."""
    try:
        if sys.stderr.isatty():
            return True
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
    return type(sys.stderr).__module__.partition(".")[0] in _NOTEBOOKS


@contextmanager
def progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """A callback ``tick(done, total)`` that shows a bar once the work has lasted a few seconds."""
    start: float | None = None  # of the first tick: what comes before it may be compilation
    bar = None
    wanted = sc.settings.verbosity >= _WARNING and _is_watched()

    def tick(done: int, total: int) -> None:
        nonlocal bar, start
        if start is None:
            start = monotonic()
        if bar is not None:
            bar.total = total
            bar.update(done - bar.n)
        elif wanted and done < total and monotonic() - start >= PATIENCE:
            from tqdm import tqdm  # tqdm.auto warns in a notebook without ipywidgets

            bar = tqdm(desc=name, total=total, initial=done, leave=False, mininterval=0.5)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
