"""Keeping a reference that has been made ready, so that the next query does not repeat its search.

An entry is found by a digest of everything that it was made from, so a changed reference never meets an old one.
It lives as long as an object that it was made for, and nothing is written to that object.
"""

import hashlib
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._core.runtime.threads import Workers
from spacemap._methods.project import Placer, Reference

_placers: weakref.WeakValueDictionary[bytes, Placer] = weakref.WeakValueDictionary()
_held: dict[int, dict[str, Placer]] = {}
"""By the ``id`` of a reference, which has no hash, and by its map."""


def placer_for(owner: AnnData, basis: str, reference: Reference, workers: Workers) -> Placer:
    """A placer for the map ``basis`` of ``owner``, as it has just been read."""
    digest = hashlib.sha256()
    _feed(digest, vars(reference))
    placer = _placers.get(digest.digest())
    if id(owner) not in _held:
        weakref.finalize(owner, _held.pop, id(owner), None)
    held = _held.setdefault(id(owner), {})
    if placer is None:
        held.pop(basis, None)  # free the old one first
        placer = _placers[digest.digest()] = Placer(reference, workers)
    held[basis] = placer
    return placer


def _feed(digest: Any, value: object) -> None:
    if isinstance(value, Mapping):
        for key in sorted(value):
            digest.update(f"<{key}>".encode())
            _feed(digest, value[key])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value))
    else:
        digest.update(repr(value.tolist() if isinstance(value, np.ndarray) else value).encode())
    digest.update(b";")
