"""sm.tl.variability."""

from dataclasses import asdict, dataclass, fields

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.graph.provenance import read_representation
from spacemap._adata.log import hint
from spacemap._adata.results.maps import read_groups
from spacemap._adata.results.slots import check_adata, listing
from spacemap._core.report import warn
from spacemap._core.variability import FEWEST_CELLS, FEWEST_SAMPLES, Contrast, contrast, holm, log_widths
from spacemap.tl._depth import find_depth


@dataclass(frozen=True)
class Widths:
    """A comparison, with the samples behind it."""

    table: pd.DataFrame
    samples: pd.DataFrame
    """A row for each ``group``, ``condition`` and ``sample`` that was measured, with ``log_width``."""
    reference: str


def variability(
    adata: AnnData,
    groupby: str,
    *,
    sample_key: str,
    condition_key: str,
    reference: object = None,
    depth: str | None = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
) -> pd.DataFrame:
    r"""Test whether each group of cells is more varied in one condition than in another.

    A group's *width* in a sample is the geometric mean of the distances between its cells there,
    :math:`\exp \operatorname{mean}_{i<j} \ln \lVert x_i - x_j \rVert`. Unlike the radius, it does not depend on
    the number of cells. Samples are the replicates: their log widths are compared by Welch's test, and the
    p-values of all rows are adjusted by Holm's method (:doc:`/methods/variability`). No map is needed.

    The ratio does not say why a group is wider: a new state, other shares of its subtypes, doublets, or a batch
    that goes with the condition. Noise is part of every width, so ratios understate biological differences.

    Parameters
    ----------
    adata
        The cells of all samples, in one representation.
    groupby
        The column of ``obs`` with the cell types.
    sample_key
        The column with the biological replicates, such as donors or animals. Each condition needs three. A
        sample that has cells in several conditions counts once in each, and the pairing is not used.
    condition_key
        The column with the conditions.
    reference
        The condition that the others are compared with. By default, the first category.
    depth
        The library sizes, as in :func:`~spacemap.tl.spacemap`. Widths are corrected for them, and the interval
        is widened where the conditions differ in depth. None turns both off.
    use_rep, n_pcs
        The representation. By default, the one that the neighbour graph was built on, or else the PCs.

    Returns
    -------
    A table with a row for each ``group`` and each ``condition`` other than the reference. Nothing is written.

    ``ratio``, ``ci_low``, ``ci_high``
        The width in the condition over that in the reference, and its 95 % interval, which is not adjusted.
    ``p_value``, ``p_adjusted``
        A row with ``p_adjusted`` under 0.05 is a finding.
    ``comparable``
        Whether each side has three samples with ten cells of the group. If not, the figures above are NaN.
    ``n_samples``, ``n_reference``
        The samples that have so many, in the condition and in the reference.
    ``depth_ratio``
        The group's depth in the condition over that in the reference; NaN if no depth is used.

    Examples
    --------
    >>> import numpy as np
    >>> import scanpy as sc
    >>> import spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["donor"] = np.arange(700) % 8
    >>> adata.obs["treated"] = adata.obs["donor"] < 4
    >>> adata.obsm["X_pca"][adata.obs["treated"] & (adata.obs["bulk_labels"] == "Dendritic")] *= 1.5
    >>> table = sm.tl.variability(adata, "bulk_labels", sample_key="donor", condition_key="treated")
    >>> table.query("p_adjusted < 0.05")["group"].tolist()
    ['Dendritic']
    """
    return measure(adata, groupby, sample_key, condition_key, reference, depth, use_rep, n_pcs).table


def measure(
    adata: AnnData,
    groupby: str,
    sample_key: str,
    condition_key: str,
    reference: object,
    depth: str | None,
    use_rep: str | None,
    n_pcs: int | None,
) -> Widths:
    """All that `variability` finds."""
    check_adata(adata)
    keys = {"group": groupby, "condition": condition_key, "sample": sample_key}
    cells = pd.DataFrame({role: read_groups(adata, key).rename_categories(str) for role, key in keys.items()})
    cells = cells.dropna().apply(lambda column: column.cat.remove_unused_categories())
    base = _check_design(cells, reference, keys)
    library = find_depth(adata, depth, use_rep, None)
    if library is None:
        hint("    no sequencing depth is used, so a difference in depth can pass for one in width")
    points = read_representation(adata, use_rep=use_rep, n_pcs=n_pcs).points

    members = cells.groupby(list(keys), observed=True).groups
    samples = pd.DataFrame(list(members), columns=list(keys)).assign(
        rows=list(map(np.asarray, members.values()))
    )
    samples = samples[samples["rows"].map(len) >= FEWEST_CELLS].assign(log_width=np.nan, log_depth=np.nan)
    for _, own in samples.groupby("group"):
        found = log_widths(points, list(own["rows"]), None if library is None else library.log)
        samples.loc[own.index, ["log_width", "log_depth"]] = np.transpose(found)
    samples = samples.drop(columns="rows").dropna()

    others = cells["condition"].cat.categories.drop(base)
    table = pd.DataFrame(
        _row(samples, group, condition, base)
        for group in cells["group"].cat.categories
        for condition in others
    )
    table.insert(6, "p_adjusted", holm(table["p_value"].to_numpy()))
    if library is None:
        table["depth_ratio"] = np.nan
    if not table["comparable"].any():
        warn(
            f"No group of {groupby!r} has {FEWEST_CELLS} cells in {FEWEST_SAMPLES} samples on each side, so none is "
            "compared. Use coarser groups."
        )
    return Widths(table, samples, base)


def _check_design(cells: pd.DataFrame, reference: object, keys: dict[str, str]) -> str:
    """The reference's name, if there are conditions to compare and replicates of each."""
    replicates = cells.groupby("condition", observed=True)["sample"].nunique()
    if len(replicates) < 2:
        raise ValueError(
            f"A comparison needs two conditions, and the labelled cells have {len(replicates)} in "
            f"`adata.obs[{keys['condition']!r}]`. Name another `condition_key`."
        )
    base = str(replicates.index[0] if reference is None else reference)
    if base not in replicates.index:
        raise ValueError(f"`reference` must be one of {listing(replicates.index)}, not {reference!r}.")
    if len(few := replicates[replicates < FEWEST_SAMPLES]):
        counts = ", ".join(f"{name!r} has {n}" for name, n in few.items())
        raise ValueError(
            f"Each condition needs at least three samples in `adata.obs[{keys['sample']!r}]`, and {counts}. Cells of "
            "one sample are not independent, so with fewer a difference between conditions cannot be told from one "
            "between samples. Leave such a condition out, or merge it with another."
        )
    return base


def _row(samples: pd.DataFrame, group: str, condition: str, base: str) -> dict[str, object]:
    own = samples[(samples["group"] == group) & samples["condition"].isin([condition, base])]
    side, depth = (own["condition"] == condition).to_numpy(), own["log_depth"].to_numpy()
    comparable = bool(min(side.sum(), (~side).sum()) >= FEWEST_SAMPLES)
    figures = dict.fromkeys((field.name for field in fields(Contrast)), np.nan)
    return {
        "group": group,
        "condition": condition,
        **(asdict(contrast(own["log_width"].to_numpy(), depth, side)) if comparable else figures),
        "comparable": comparable,
        "n_samples": side.sum(),
        "n_reference": (~side).sum(),
        "depth_ratio": np.exp(depth[side].mean() - depth[~side].mean()) if comparable else np.nan,
    }
