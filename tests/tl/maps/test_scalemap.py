import numpy as np
import pytest
from anndata import AnnData
from oracles import widths

import spacemap as sm


def gaussians(sizes, gap=40):
    label = np.repeat(np.arange(len(sizes)), 400)
    x = np.random.default_rng(0).normal(size=(len(label), 2)) * np.array(sizes)[label, None]
    return AnnData(x + gap * np.array(sizes)[label, None] * [1, 0] + [0, gap] * (x == 0)), label


def test_xoi_has_equal_xs_and_growing_os():
    adata = sm.datasets.xoi()
    sm.tl.scalemap(adata)
    drawn = widths(adata.obsm["X_scalemap"], adata.obs["label"])
    true = widths(adata.X, adata.obs["label"])
    xs = [drawn[label] for label in drawn if label.startswith("X")]
    os = [drawn[label] for label in sorted(true, key=true.get) if label.startswith("O")]
    assert len(xs) == len(os) == 3
    assert max(xs) < 1.3 * min(xs)  # without scales, the fullest X is twice the size of the emptiest
    assert os[1] > 1.3 * os[0] and os[2] > 1.3 * os[1]


@pytest.mark.parametrize(("strength", "ratio"), [(0, 1), (1, 4), (2, 16)])
def test_strength_is_the_exponent_of_the_sizes(strength, ratio):
    adata, label = gaussians([1, 2, 4])
    sm.tl.scalemap(adata, strength=strength)
    drawn = widths(adata.obsm["X_scalemap"], label)
    assert drawn[2] / drawn[0] == pytest.approx(ratio, rel=0.3)


@pytest.mark.parametrize("flavor", ["umap", "pacmap"])
@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_radii_of_many_orders_and_zero_stay_finite_and_in_order(flavor):
    adata, label = gaussians([0, 1e-8, 1e-4, 1e-2, 1])
    sm.tl.scalemap(adata, flavor=flavor)
    assert np.isfinite(adata.obsm["X_scalemap"]).all()
    drawn = list(widths(adata.obsm["X_scalemap"], label).values())
    assert drawn == sorted(drawn)
    assert (adata.obs["scalemap_radius"][label == 0] == 0).all()


@pytest.mark.parametrize("flavor", ["umap", "pacmap"])
def test_real_cells_gain_density_and_keep_their_neighbours(pbmc, flavor):
    sm.tl.scalemap(pbmc, flavor=flavor)
    sm.tl.scalemap(pbmc, flavor=flavor, strength=0, key_added="flat")
    scores = sm.tl.compare(pbmc, ["scalemap", "flat"])
    assert scores["density"].iloc[0] > scores["density"].iloc[1] + 0.15
    assert scores["recall15"].iloc[0] > scores["recall15"].iloc[1] - 0.02


@pytest.mark.parametrize(
    "options", [{"flavor": "tsne"}, {"strength": -1}, {"percentile": 101}, {"min_dist": 2}]
)
def test_impossible_options_are_named(blobs, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sm.tl.scalemap(blobs, **options)
