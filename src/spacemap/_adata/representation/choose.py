"""Choosing the slot that holds the coordinates. Nothing here loads them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from anndata import AnnData

from spacemap._adata.modalities import Modality, has_x, is_mudata, keys, split
from spacemap._adata.representation.source import Source
from spacemap._adata.results.records import made_maps, text
from spacemap._adata.results.slots import find_key, is_drawable, listing
from spacemap._adata.results.upgrade import entry
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.report import warn

N_PCS = 50
"""As in scanpy: up to this many variables are used as they are, and more are reduced to this many PCs."""
PCA_KEYS = ("X_pca", "pca", "PCA", "X_PCA")

# The names under which tools store an integration, or the reduction that suits their kind of data.
_REDUCTIONS = re.compile(
    r"lsi|svd|pca|cca|nmf|spectral|harmony|mnn|scanorama|liger|mofa|glue|scpoli|latent|integrat|corrected"
    r"|(sc|scan|total|multi|peak|mr|sys|poisson)vi|(\b|_)emb",
    re.IGNORECASE,
)


class NoRepresentationError(ValueError):
    """The object lacks the coordinates, though a stored graph may still do."""


def choose(
    modality: Modality, use_rep: str | None, n_pcs: int | None, metric: Metric, built_with: Mapping[str, Any]
) -> Source:
    """A slot of this modality, by scanpy's rule. A graph's parameters, ``built_with``, give the defaults."""
    modality.require_all_cells()
    if use_rep is None:
        return _with_n_pcs(_default(modality, n_pcs, metric, built_with), n_pcs, built_with)
    slot = _find(modality, use_rep)
    if slot is None:
        empty = f", and {modality.where('X')} is empty" if use_rep == "X" else ""
        raise ValueError(f"`use_rep={modality.key(use_rep)!r}` is not there. {_held(modality)}{empty}.")
    recorded = built_with.get("use_rep")
    same = slot == (_find(modality, recorded) if isinstance(recorded, str) else _default_slot(modality.adata))
    return _with_n_pcs(Source(modality, slot, None, metric), n_pcs, built_with if same else {})


def locate_recorded(adata: AnnData, record: Mapping[str, Any]) -> Source:
    """The coordinates that a result's record names: the inverse of ``Source.record``."""
    key, layer, mask_var, metric, n_pcs = (
        text(record.get(name)) for name in ("use_rep", "layer", "mask_var", "metric", "n_pcs")
    )
    if key is None:
        raise NoRepresentationError("The result was computed from a graph alone.")
    modality, slot = split(adata, key)
    given = record.get("metric")
    measure = canonical(given if callable(given) else metric or "euclidean")
    count = None if n_pcs is None else int(float(n_pcs))
    if slot != "X":
        return choose(modality, slot, count, measure, {})
    source = choose(modality, "X" if layer is None else None, None, measure, {"layer": layer})
    if count and mask_var is not None and mask_var not in modality.adata.var.columns:
        raise NoRepresentationError(
            f"{modality.where(f'var[{mask_var!r}]')}, which picked the genes, is gone."
        )
    return replace(source, n_pcs=count, needs_pca=True, mask_var=mask_var) if count else source


def _default(modality: Modality, n_pcs: int | None, metric: Metric, built_with: Mapping[str, Any]) -> Source:
    adata, recorded, layer = modality.adata, built_with.get("use_rep"), built_with.get("layer")
    if isinstance(recorded, Mapping):
        raise NoRepresentationError(
            "The stored graph joins several modalities, so no one representation stands for it. "
            f"Choose one with `use_rep`. {_held(modality)}."
        )
    # If what the graph was built on is gone, falling back to the PCs could undo a batch correction.
    if isinstance(layer, str):
        if layer not in (adata.layers or ()):
            raise _gone(modality, f"the layer {layer!r}")
        return Source(modality, "X", None, metric, layer=layer)
    if isinstance(recorded, str):
        if (slot := _find(modality, recorded)) is None:
            raise _gone(modality, repr(modality.key(recorded)))
        return Source(modality, slot, None, metric)

    no_pcs = (_recorded_n_pcs(built_with) if n_pcs is None else n_pcs) == 0
    if slot := "X" if no_pcs and has_x(adata) else _default_slot(adata):
        return Source(modality, slot, None, metric)
    if not has_x(adata):
        lack = "A MuData has no `X` of its own" if is_mudata(adata) else "`adata` has neither `X` nor PCs"
        raise NoRepresentationError(f"{lack}. Name the coordinates with `use_rep`. {_held(modality)}.")
    mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    others = [key for key in adata.obsm if _REDUCTIONS.search(key) and not is_drawable(adata.obsm[key])]
    return Source(modality, "X", N_PCS, metric, True, None, mask_var, tuple(map(modality.key, others)))


def _with_n_pcs(source: Source, n_pcs: int | None, built_with: Mapping[str, Any]) -> Source:
    """The user's ``n_pcs`` is used, refused or warned of. A graph's is used where it can be."""
    count = _recorded_n_pcs(built_with) if n_pcs is None else n_pcs
    if source.needs_pca:
        return replace(source, n_pcs=count or N_PCS)
    if source.slot == "X":
        if n_pcs:
            warn(
                f"`n_pcs={n_pcs}` has no effect: all {source.modality.adata.n_vars:,} variables of {source.where} "
                f"are used as they are. For the PCs of `sc.pp.pca`, pass `use_rep={source.modality.key('X_pca')!r}`."
            )
        return source
    shape = source.modality.adata.obsm[source.slot].shape
    if len(shape) != 2:
        raise ValueError(f"{source.where} must be a matrix, but has shape {shape}.")
    if n_pcs is not None and n_pcs > shape[1]:
        raise ValueError(f"`n_pcs={n_pcs}`, but {source.where} has only {shape[1]} columns.")
    if n_pcs == 0:
        warn(f"`n_pcs=0` has no effect: all columns of {source.where} are used. For `X`, pass `use_rep='X'`.")
    return replace(source, n_pcs=count if count and count < shape[1] else None)


def _recorded_n_pcs(built_with: Mapping[str, Any]) -> int | None:
    count = built_with.get("n_pcs")
    return int(count) if isinstance(count, int | float) and count >= 0 else None


def _find(modality: Modality, name: str) -> str | None:
    if name == "X" and name not in modality.adata.obsm:
        return "X" if has_x(modality.adata) else None
    return find_key(modality.adata, name)


def _default_slot(adata: AnnData) -> str | None:
    if adata.n_vars <= N_PCS and has_x(adata):
        return "X"
    maps = [key for name in ("pca", "PCA") for key in made_maps(entry(adata, name), name)]
    return next((key for key in PCA_KEYS if key in adata.obsm and key not in maps), None)


def _held(modality: Modality) -> str:
    whose = "The MuData" if is_mudata(modality.parent) else "`adata.obsm`"
    return f"{whose} holds {listing(keys(modality.parent, 'obsm'))}"


def _gone(modality: Modality, what: str) -> NoRepresentationError:
    return NoRepresentationError(
        f"The stored graph was built on {what}, which is gone. {_held(modality)}. Restore it, or choose another "
        "with `use_rep`."
    )
