"""CITE-seq in a MuData, from muon's WNN to a saved file."""

import sys
from contextlib import closing

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist
from stored_graphs import embed, read, share_alike

import spacemap as sm
from spacemap import SpaceMAPWarning
from spacemap._cli import main

mudata = pytest.importorskip("mudata")

SIZES = {"stem": 130, "between": 50, "mature": 130, "CD4": 70, "CD8": 70}


def exact_neighbors(x, n_neighbors, metric, metric_kwds, **_):
    """Stands in for the approximate search inside muon, which takes minutes to compile."""
    full = cdist(x, x, metric, **metric_kwds)
    nearest = np.argsort(full, axis=1)[:, :n_neighbors]
    return nearest, np.take_along_axis(full, nearest, 1), None


def modality(rng, rates, depth, prefix):
    counts = rng.poisson(rates * depth[:, None]).astype(np.float32)
    obs = pd.DataFrame({"total_counts": counts.sum(axis=1)}, [f"c{i}" for i in range(len(counts))])
    var = pd.DataFrame(index=[f"{prefix}{j}" for j in range(counts.shape[1])])
    adata = ad.AnnData(counts.copy(), obs, var, layers={"counts": counts})
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


@pytest.fixture(scope="module")
def _cite():
    """RNA shows a transition from stem to mature cells, and only protein tells CD4 from CD8 T cells."""
    muon = pytest.importorskip("muon")
    rng = np.random.default_rng(0)
    label = np.repeat(list(SIZES), list(SIZES.values()))
    mature = (label == "mature") + (label == "between") * rng.random(len(label))
    cd4, cd8 = label == "CD4", label == "CD8"
    shares = np.column_stack([(1 - mature) * ~(cd4 | cd8), mature, cd4, cd8])
    genes, proteins = rng.normal(0.5, 0.5, (4, 150)), rng.normal(3, 1, (4, 12))
    genes[3] = genes[2]
    rna = modality(rng, np.exp(shares @ genes), rng.lognormal(0, 0.2, len(label)), "gene")
    prot = modality(rng, np.exp(shares @ proteins), rng.lognormal(0, 0.2, len(label)), "CD")
    rna.obs["label"] = pd.Categorical(
        np.where(label == "between", np.where(mature < 0.5, "stem", "mature"), label)
    )
    sc.pp.pca(rna, n_comps=20)
    sm.pp.neighbors(rna, n_pcs=10)
    sm.pp.neighbors(prot)
    mdata = mudata.MuData({"rna": rna, "prot": prot})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules[muon.pp.neighbors.__module__], "nearest_neighbors", exact_neighbors)
        muon.pp.neighbors(mdata, n_multineighbors=50)
    return mdata


@pytest.fixture
def cite(_cite):
    return _cite.copy()


def t_cell_purity(mdata):
    labels = mdata["rna"].obs["label"].loc[mdata.obs_names].to_numpy()
    t_cells = np.isin(labels, ["CD4", "CD8"])
    return share_alike(np.asarray(mdata.obsm["X_spacemap"])[t_cells], labels[t_cells])


def test_from_wnn_to_a_file(cite, tmp_path):
    sm.tl.spacemap(cite, use_rep="rna")
    with pytest.warns(sm.SpaceMAPWarning, match="links are traced without them"):
        sm.tl.bridges(cite, "rna:label", use_rep="rna", counts="rna:counts")
    cite.write(tmp_path / "cite.h5mu")
    saved = mudata.read(tmp_path / "cite.h5mu")

    used = saved.uns["spacemap"]["input"]
    assert (used["source"], used["use_rep"], used["n_pcs"]) == ("stored edges", "rna:X_pca", 10)
    assert t_cell_purity(saved) > 0.95
    alone = sm.tl.geometry(cite["rna"], recompute=True, n_near=8, n_middle=7, copy=True)
    for column in ("spacemap_radius", "spacemap_radius_corrected"):
        np.testing.assert_allclose(saved.obs[column], alone.obs[column], rtol=1e-5)
    table = saved.uns["spacemap_bridges"]["table"].query("kind == 'bridge'")
    assert {"mature", "stem"} in [{row.source, row.target} for row in table.itertuples()]

    for name, expected in (("gene3", saved["rna"].X[:, 3]), ("prot:CD1", saved["prot"].X[:, 1])):
        ax = sm.pl.spacemap(saved, color=name, show=False)
        np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(expected))
    sm.tl.reliability(saved)
    assert saved.obs["spacemap_recall"].between(0, 1).all()
    sm.pl.spacemap(saved, color="rna:label", show=False)
    sm.pl.density(saved, show=False)
    sm.pl.bridges(saved, show=False)
    sm.pl.bridge(saved, "stem", "mature", show=False)
    plt.close("all")


def test_the_command_gives_the_same_map(cite, tmp_path):
    cite.write(tmp_path / "in.h5mu")
    main(["embed", str(tmp_path / "in.h5mu"), "-o", str(tmp_path / "out.h5mu"), "--use-rep", "rna", "-q"])
    sm.tl.spacemap(cite, use_rep="rna")
    np.testing.assert_array_equal(
        mudata.read(tmp_path / "out.h5mu").obsm["X_spacemap"], cite.obsm["X_spacemap"]
    )


def test_what_use_rep_does_to_wnn(cite):
    with pytest.warns(SpaceMAPWarning, match="`use_rep='rna'` or `use_rep='prot'`"):
        assert read(cite)[0].points is None
    cite["rna"].obsm["X_other"] = cite["rna"].obsm["X_pca"][:, ::-1]
    for options, expected in [
        ({"use_rep": "rna:pca"}, ("stored edges", "rna:X_pca", 10)),
        ({"use_rep": "rna", "n_pcs": 5}, ("stored edges", "rna:X_pca", 5)),
        ({"use_rep": "prot"}, ("stored edges", "prot:X", None)),
        ({"use_rep": "rna:X_other"}, ("search", "rna:X_other", None)),
        ({"use_rep": "rna:X_other", "recompute": False}, ("stored edges", "rna:X_other", None)),
    ]:
        record = read(cite, **options)[1]
        assert (record["source"], record["use_rep"], record.get("n_pcs")) == expected
    assert embed(cite, use_rep="rna", recompute=True, n_epochs=100)[1]["source"] == "search"
    assert t_cell_purity(cite) < 0.7


def test_a_modality_in_another_order_gives_the_same_results(cite):
    def results(mdata):
        sm.tl.spacemap(mdata, use_rep="rna", n_epochs=10)
        sm.tl.bridges(mdata, "label", use_rep="rna", counts="rna:counts", recompute=True)
        columns = mdata.obs[["spacemap_radius_corrected", "spacemap_bridge_position"]]
        return np.column_stack([mdata.obsm["X_spacemap"], columns])

    cite.obs = cite.obs[[]]
    expected = results(cite.copy())
    cite.mod["rna"] = cite["rna"][np.random.default_rng(0).permutation(cite.n_obs)].copy()
    np.testing.assert_array_equal(results(cite), expected)


def test_a_modality_that_lacks_cells_is_refused_but_can_colour(cite):
    cite.mod["prot"] = cite["prot"][10:].copy()
    with pytest.raises(ValueError, match="'prot' lacks 10 of the 450 cells"):
        sm.tl.spacemap(cite, use_rep="prot")
    embed(cite, use_rep="rna")
    sm.pl.spacemap(cite, color="CD1", show=False)
    plt.close("all")


def test_backed_and_views(cite, tmp_path):
    cite.write(tmp_path / "cite.h5mu")
    backed = mudata.read(tmp_path / "cite.h5mu", backed=True)
    with closing(backed.file):
        for use_rep in ("rna", "prot"):
            expected = embed(cite, use_rep=use_rep)[0]
            np.testing.assert_array_equal(embed(backed, use_rep=use_rep)[0], expected)
        copy = sm.tl.spacemap(backed, use_rep="prot", n_epochs=10, copy=True)
    np.testing.assert_array_equal(copy.obsm["X_spacemap"], expected)
    view = cite[:300]
    embed(view, use_rep="rna", recompute=True)
    np.testing.assert_array_equal(cite.obsm["X_spacemap"], expected)
    assert cite.uns["spacemap"]["input"]["use_rep"] == "prot:X"


def test_our_graph_on_a_modality_is_recognised(cite):
    sm.pp.neighbors(cite, use_rep="rna:X_pca", n_pcs=6)
    for options in ({}, {"use_rep": "rna"}, {"use_rep": "rna:X_pca"}):
        record = read(cite, **options)[1]
        assert (record["source"], record["use_rep"], record["n_pcs"]) == ("stored", "rna:X_pca", 6)


def test_errors_list_the_modalities_keys(cite):
    with pytest.raises(ValueError, match=r"'prot:X_pca'` is not there.*'rna:X_pca'"):
        read(cite, use_rep="prot:X_pca")
    with pytest.raises(ValueError, match=r"no `X` of its own.*'rna:X_pca'"):
        read(mudata.MuData(dict(cite.mod)))
