"""Compiled kernels on disk.

numba's own cache ignores a folder that it cannot write to, even a filled one in an image, fails when the disk is
full, and goes by the time of a single source file. This one reads from any of its folders, writes to the first that
takes the file, and names a file after everything that its code depends on.
"""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs

_CHOSEN = numba.config.CACHE_DIR  # type: ignore[attr-defined]


def folders() -> Iterator[Path]:
    """``NUMBA_CACHE_DIR``, or else the package's folder and the user's cache; last, a private temporary folder."""
    if _CHOSEN:
        yield Path(_CHOSEN) / "spacemap"
    else:
        yield Path(__file__).parent / "__pycache__"
        yield _user_folder() / "spacemap"
    if (spare := _private_folder()) is not None:
        yield spare


def writable_folder() -> Path | None:
    """The folder that new code goes to."""
    return next(filter(_is_writable, folders()), None)


def lend_folder_to_numba() -> None:
    """Give other packages a cache folder if they have none. Without one, scanpy fails on import."""
    if any(_is_writable(Path(folder)) for folder in (_CHOSEN, _user_folder()) if folder):
        return
    if (spare := _private_folder()) is not None:
        os.environ["NUMBA_CACHE_DIR"] = str(spare)
        numba.config.reload_config()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _user_folder() -> Path:
    """Where numba keeps the code of packages whose own folder is read-only."""
    return Path(AppDirs("numba", False).user_cache_dir)


def _private_folder() -> Path | None:
    """A temporary folder that outlasts the process. Code is loaded from it, so nobody else may write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, each user has a temporary folder
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"spacemap-cache-{user or 0}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if stat.S_ISDIR(status.st_mode) and (
            user is None or (status.st_uid, status.st_mode & 0o22) == (user, 0)
        ):
            return folder
    return None


class KernelCache(caching.NullCache):
    """One kernel's files, one for each signature. ``source`` is a checksum of the code that goes into it."""

    def __init__(self, name: str, source: str) -> None:
        self._name, self._source = name, source

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None."""
        target_context.refresh()
        name = self._file(sig, target_context)
        for folder in folders():
            with suppress(OSError):
                digest, _, code = (folder / name).read_bytes().partition(b"\n")
                if digest == _digest(code).encode():  # a damaged file is compiled again
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep the compiled kernel, if any folder has room. A file appears whole or not at all."""
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        name, code = self._file(sig, cres.target_context), serialize.dumps(cres._reduce())
        for folder in folders():
            draft = folder / f"{name}.{uuid.uuid4().hex}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(_digest(code).encode() + b"\n" + code)
                draft.replace(folder / name)
                return
            except OSError:
                continue
            finally:
                with suppress(OSError):
                    draft.unlink()

    def _file(self, sig: Any, context: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, context.codegen().magic_tuple()
        settings = [getattr(numba.config, name) for name in ("BOUNDSCHECK", "OPT")]
        return f"{self._name}-{_digest(repr((self._source, str(sig), versions, settings)).encode())}.nbc"


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=10).hexdigest()
