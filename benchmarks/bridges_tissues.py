"""Real tissues in which some transitions are known, and some are known not to exist."""

from dataclasses import dataclass, field
from pathlib import Path
from re import match

import anndata as ad

import spacemap as sm


@dataclass(frozen=True)
class Tissue:
    """A data set, and what is known of its lineages."""

    title: str
    daughters: dict[str, list[str]] = field(default_factory=dict)
    lineages: tuple[str, ...] = ()
    """A pattern for the start of the labels of each lineage. No cell passes from one lineage to another."""
    counts: bool = False
    column: str = "label"

    def read(self, path: Path) -> ad.AnnData:
        """The cells with their graph. Droplets without a hashtag are left out, and sorted T cells are one group."""
        adata = ad.read_h5ad(path)
        adata = adata[adata.obs[self.column] != "Negative"].copy()
        labels = adata.obs[self.column].astype(str).str.replace(r"^CD[48]\+.*", "T", regex=True)
        adata.obs["label"] = labels.astype("category")
        sm.pp.neighbors(adata, use_rep="X_pca")
        return adata

    def known_steps(self) -> set[frozenset]:
        """The pairs of a type and its daughter."""
        return {
            frozenset((parent, child)) for parent, children in self.daughters.items() for child in children
        }

    def false(self, pairs: set[frozenset]) -> set[frozenset]:
        """The pairs that join two lineages."""

        def lineage(group: str) -> int | None:
            return next((i for i, pattern in enumerate(self.lineages) if match(pattern, group)), None)

        return {pair for pair in pairs if len(set(map(lineage, pair)) - {None}) == 2}


TISSUES = {
    "stoeckius_lines": Tissue(
        "Four unrelated cell lines", lineages=("HEK", "K562", "KG1", "THP1"), counts=True
    ),
    "kang_doublets": Tissue(
        "Blood of pooled donors",
        {"CD14 monocyte": ["FCGR3A monocyte"], "T": ["NK / cytotoxic T"]},
        ("B", "T|NK", ".* monocyte", "pDC", "Platelet"),
        counts=True,
    ),
    "hao_pbmc": Tissue(
        "Blood, finely labelled",
        {
            "CD14 Mono": ["CD16 Mono"],
            "B naive": ["B intermediate"],
            "B intermediate": ["B memory"],
            "CD4 Naive": ["CD4 TCM"],
            "NK_CD56bright": ["NK"],
        },
        ("B |Plasmablast", ".* Mono|cDC", "CD[48] [NTC]|Treg|MAIT|gdT|dnT|NK$|NK_", "Platelet"),
        column="label_l2",
    ),
    "pbmc_facs": Tissue("Sorted blood", lineages=("CD19", "T|CD56", "CD34|CD14"), counts=True),
    "pbmc3k": Tissue(
        "Blood of one donor",
        {"CD14 Monocytes": ["FCGR3A Monocytes"]},
        ("B", "CD. T|NK", ".* Monocytes|Dendritic", "Mega"),
        counts=True,
    ),
    "sadefeldman_melanoma": Tissue("Immune cells of melanoma", lineages=("G[12] ", "G[34] ", "G")),
    "pancreas_endocrine739": Tissue(
        "Embryonic pancreas",
        {
            "Ductal": ["Ngn3 low EP"],
            "Ngn3 low EP": ["Ngn3 high EP"],
            "Ngn3 high EP": ["Pre-endocrine"],
            "Pre-endocrine": ["Alpha", "Beta", "Delta", "Epsilon"],
        },
    ),
    "paul15": Tissue(
        "Myeloid progenitors",
        {
            "Multipotent progenitors": ["Erythrocyte", "Megakaryocytes", "GMP"],
            "GMP": ["Monocytes", "Neutrophils", "Basophils"],
        },
        counts=True,
    ),
    "packer_neurons": Tissue(
        "Worm neurons",
        {"Neuroblast_ASG_AWA": ["ASG_AWA"], "ASG_AWA": ["ASG", "AWA"], "ADL_parent": ["ADL"]},
        counts=True,
    ),
    "setty_marrow": Tissue(
        "Human marrow",
        {
            "HSC_1": ["HSC_2", "CLP"],
            "HSC_2": ["Precursors", "Ery_1"],
            "Precursors": ["Mono_1", "Mono_2", "DCs"],
            "Ery_1": ["Ery_2", "Mega"],
        },
    ),
    "shahan_root": Tissue(
        "Root tip",
        {
            "Putative Quiescent Center": ["Stem Cell Niche"],
            "Stem Cell Niche": [
                "Columella",
                "Lateral Root Cap",
                "Atrichoblast",
                "Trichoblast",
                "Procambium",
                "Cortex",
                "Endodermis",
            ],
        },
        (
            "Cortex|Endodermis",
            "Atrichoblast|Trichoblast|Lateral|Columella",
            "Procambium|Pericycle|Phloem|Xylem",
        ),
    ),
}
