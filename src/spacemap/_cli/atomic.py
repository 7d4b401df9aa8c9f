"""Outputs that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A path to write a file or a folder to, which takes the place of ``target`` if the block ends well.

    The staging folder is made at once, so that a place that cannot be written is found before any work. It
    is beside the target, because only a rename within one file system is atomic.
    """
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".spacemap-", suffix=".partial", dir=target.parent))
    except OSError as error:
        raise OSError(f"Cannot write {target}: {cause(error)}.") from None
    draft, previous = folder / f"new{target.suffix}", folder / "previous"
    try:
        yield draft
        try:
            _commit(draft, target, previous)
        except OSError as error:
            raise OSError(f"Cannot write {target}: {cause(error)}.") from None
    finally:
        if os.path.lexists(previous) and not os.path.lexists(target):
            previous.rename(target)
        shutil.rmtree(folder, ignore_errors=True)


def cause(error: BaseException) -> str:
    """What went wrong, without the names of temporary files."""
    if isinstance(error, shutil.Error) and isinstance(error.args[0], list):
        return str(error.args[0][0][-1])
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error).rstrip(".") or type(error).__name__


def _commit(draft: Path, target: Path, previous: Path) -> None:
    if draft.is_file():
        with draft.open("rb+") as file:  # a network file system may report a full disk only now
            os.fsync(file.fileno())
    elif os.path.lexists(target):  # a folder cannot be renamed over another
        target.rename(previous)
    draft.replace(target)
