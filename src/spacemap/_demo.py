"""What ``spacemap demo`` does: the same cells and the same graph, drawn by SpaceMAP and by UMAP."""

import warnings
from pathlib import Path

import scanpy as sc
from matplotlib.figure import Figure

from spacemap import pl, tl

_BASES = ["spacemap", "umap"]
_LABELS = "bulk_labels"


def run(output: Path) -> None:
    """Map the blood cells that ship with scanpy, print the scores, and save the picture as ``output``."""
    # Not a pyplot figure, so that no window system is needed.
    figure = Figure(figsize=(12, 5.8), layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if output.suffix[1:].lower() not in formats or output.is_dir():
        raise ValueError(
            f"The picture needs a file name that ends in .png, .pdf or .svg, not {str(output)!r}."
        )
    output.parent.mkdir(parents=True, exist_ok=True)

    with warnings.catch_warnings():
        # Notices about scanpy's old file and about umap-learn's extras are nothing that a user can act on.
        warnings.simplefilter("ignore")
        adata = sc.datasets.pbmc68k_reduced()
        print(
            f"Mapping {adata.n_obs} blood cells. A first run takes longer, while code is compiled.",
            flush=True,
        )
        sc.pp.neighbors(adata)
        sc.tl.umap(adata)
    tl.spacemap(adata)

    scores = tl.compare(adata, _BASES, groupby=_LABELS)[["recall15", "density", "spearman", "silhouette"]]
    pl.compare(adata, _BASES, groupby=_LABELS, scores=scores, ax=figure.subplots(1, 2), show=False)
    figure.savefig(output, dpi=150)
    print(f"\n{scores.rename_axis(None).to_string(float_format='{:.2f}'.format)}\n")
    print(f"Saved the picture as {output.resolve()}")
