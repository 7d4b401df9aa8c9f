"""The references to slots that scanpy 1.13 takes: ``A.obsm["pca"]`` from ``anndata.acc``, or ``"obsm.pca"``."""

from typing import Any

import scanpy as sc
from anndata import AnnData

from spacemap._adata.results.records import section, text

_SLOTS = {"MultiAcc": "{}m", "GraphAcc": "{}p", "LayerAcc": "layers"}


def parse(reference: object) -> tuple[str, str | None] | None:
    """The slot and key that a reference to a whole array names; None for anything else. ``X`` has no key."""
    if isinstance(reference, str):
        slot, _, key = reference.partition(".")
        if reference == "X" or (slot in ("obsm", "obsp", "layers") and key):
            return (slot, key) if key else ("layers", None)
        return None
    for kind in type(reference).__mro__:
        if kind.__name__ in _SLOTS and kind.__module__.startswith("anndata"):
            return _SLOTS[kind.__name__].format(getattr(reference, "dim", "")), getattr(reference, "k", None)
    return None


def key_in(slot: str, option: str, reference: object) -> str:
    """The key that the ``option`` names in ``slot``."""
    found = parse(reference)
    if found is None or found[0] != slot or found[1] is None:
        raise ValueError(
            f"`{option}` must name an entry of `adata.{slot}`, as `A.{slot}['name']` or '{slot}.name' do, "
            f"not {reference!r}."
        )
    return found[1]


def graph_key(adata: AnnData, use: object) -> str:
    """The ``neighbors_key`` of the graph whose connectivities ``use`` names."""
    key = key_in("obsp", "use", use)
    if key not in adata.obsp:
        raise ValueError(
            f"`use` names `adata.obsp[{key!r}]`, which is not there. Run `sc.pp.neighbors` first."
        )
    for name in dict.fromkeys(["neighbors", *adata.uns]):
        if text(section(adata.uns.get(name)).get("connectivities_key")) == key:
            return name
    return "neighbors" if key == "connectivities" else key.removesuffix("_connectivities")


def matrix_of(adata: AnnData, option: str, reference: object) -> Any:
    """The entry of ``obsm`` or ``layers``, or ``X``, as it is stored."""
    slot, key = parse(reference) or ("", None)
    if slot == "layers" and key is None and adata.X is not None:
        return adata.X
    if slot not in ("obsm", "layers") or key not in (getattr(adata, slot) or {}):
        raise ValueError(
            f"`{option}` must name `X` or an entry of `adata.obsm` or `adata.layers` that is there, as "
            f"`A.obsm['X_pca']` or 'obsm.X_pca' do, not {reference!r}."
        )
    return getattr(adata, slot)[key]


def preset_umap_key() -> str | None:
    """The ``key_added`` that ``sc.settings.preset`` gives ``sc.tl.umap``."""
    preset = getattr(sc.settings, "preset", None)
    return getattr(getattr(preset, "umap", None), "key_added", None)
