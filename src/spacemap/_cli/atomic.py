"""Outputs that appear whole or not at all, and keep the permissions of what they replace."""

import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NOT_OFFERED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL}


@contextmanager
def staged(target: Path, source: Path) -> Iterator[Path]:
    """A path to write a file or a folder to, which takes the place of ``target`` if the block ends well.

    The staging folder is made at once, so that a place that cannot be written is found before any work. It
    is beside the target, because only a rename within one file system is atomic. A symbolic link stays, and
    what it points to is replaced. A new target is hidden from those who may not read ``source``.
    """
    real = Path(os.path.realpath(target))
    with writing(target):
        _check_replaceable(real)
        new_folders = [folder for folder in real.parents if not folder.exists()]
        real.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".spacemap-", suffix=".partial", dir=real.parent))
    draft, previous = folder / f"new{target.suffix}", folder / "previous"
    try:
        yield draft
        with writing(target):
            _finish(draft, real, source)
            if draft.is_dir() and real.exists():  # a folder cannot be renamed over another
                real.rename(previous)
            draft.replace(real)
    finally:
        if previous.exists() and draft.exists():
            _restore(previous, real)
        shutil.rmtree(folder, ignore_errors=True)
        if not real.exists():
            with suppress(OSError):
                for made in new_folders:
                    made.rmdir()


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Report any failure as one of writing ``target``."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # noqa: BLE001  (h5py, zarr and anndata each have errors of their own)
        raise OSError(f"Cannot write {target}: {cause(error)}.") from None


def cause(error: BaseException) -> str:
    """What went wrong, without the names of temporary files."""
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error).rstrip(".") or type(error).__name__


def _check_replaceable(target: Path) -> None:
    """A rename asks only for the right to write to the folder, and would replace anything in it."""
    if not os.path.lexists(target):
        return
    mode = target.stat().st_mode
    if not stat.S_ISREG(mode) and not stat.S_ISDIR(mode):
        raise OSError("it is neither a file nor a folder")
    if not os.access(target, os.W_OK):
        raise OSError("it is read-only")


def _finish(draft: Path, target: Path, source: Path) -> None:
    """Bring the draft to the disk, and give it its permissions."""
    parts = [*draft.rglob("*"), draft] if draft.is_dir() else [draft]
    earlier = target.stat() if target.exists() else None
    if earlier is not None or draft.is_file():
        for part in filter(Path.is_file, parts):
            with _where_offered(), part.open("rb+") as file:
                os.fsync(file.fileno())  # a network file system may report a full disk only now
    with _where_offered():
        if earlier is None:
            draft.chmod(stat.S_IMODE(draft.stat().st_mode) & ~_shut_out(source))
        else:
            _inherit(parts, target, earlier)


@contextmanager
def _where_offered() -> Iterator[None]:
    """FAT and some network shares have no modes, and each says so in its own way."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NOT_OFFERED and not isinstance(error, PermissionError):
            raise


def _shut_out(source: Path) -> int:
    """The permission bits of the group and of others, if they may not read ``source``."""
    mode = source.stat().st_mode
    return (0 if mode & stat.S_IRGRP else stat.S_IRWXG) | (0 if mode & stat.S_IROTH else stat.S_IRWXO)


def _inherit(parts: list[Path], target: Path, earlier: os.stat_result) -> None:
    """Give a file, or a folder (the last part) and all in it, the owner and mode of the earlier ``target``."""
    draft, mode = parts[-1], stat.S_IMODE(earlier.st_mode)
    for part in parts if hasattr(os, "chown") else ():
        for owner in ((-1, earlier.st_gid), (earlier.st_uid, -1)):  # only root may give a file away
            with suppress(OSError):
                os.chown(part, *owner)
    try:
        shutil.copystat(target, draft)  # for the access control list
    finally:
        os.utime(draft)  # pipelines tell a new output by its time
    if draft.stat().st_gid != earlier.st_gid:  # these rights were meant for another group
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    for part in parts:
        part.chmod(mode if part == draft or part.is_dir() else mode & 0o666)


def _restore(previous: Path, target: Path) -> None:
    try:
        previous.rename(target)
    except OSError as error:
        raise OSError(
            f"Cannot write {target}, nor put the earlier output back: {cause(error)}. It is safe in {previous}."
        ) from None
