"""We replace only what we wrote, and a result is either current or gone."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

import spacemap as sm
from spacemap._adata.results.ownership import checksum
from spacemap._adata.results.slots import basis_key

QUICK = {"n_epochs": 2, "n_jobs": 1}


def cells(seed=0, n=120):
    label = np.arange(n) % 3
    pcs = (np.random.default_rng(seed).normal(size=(n, 6)) + 5 * np.eye(6)[label]).astype(np.float32)
    obs = pd.DataFrame({"label": pd.Categorical(label.astype(str))}, [f"c{i}" for i in range(n)])
    return ad.AnnData(obs=obs, obsm={"X_pca": pcs})


def crowded():
    """Cells with the slots of other tools, under names that people also give to maps."""
    adata, rng = cells(), np.random.default_rng(1)
    adata.obsm.update({name: rng.random((120, 2)) for name in ("spatial", "X_tsne", "plain")})
    adata.obsm["X_harmony"] = adata.obsm["X_pca"] + 1
    adata.obsp["squid_distances"] = csr_matrix(np.eye(120))
    adata.uns |= {
        "spatial": {"slide": {"images": {"hires": np.ones((2, 2, 3))}}},
        "pca": {"variance": np.ones(6)},
        "theirs": {"format_version": 1, "params": {"n": 1}},
        "b_bridges": "a note",
    }
    for name in ("nucleus_radius", "a_novelty", "b_recall", "spacemap_density", "nucleus_bridge"):
        adata.obs[name] = rng.random(120)
    return adata


def contents(adata):
    found = {("obs", key): pickle.dumps(adata.obs[key].tolist()) for key in adata.obs}
    found |= {("obsm", key): value.tobytes() for key, value in adata.obsm.items()}
    found |= {("obsp", key): value.toarray().tobytes() for key, value in adata.obsp.items()}
    return found | {("uns", key): repr(value) for key, value in adata.uns.items()}


@cache
def atlas():
    reference = cells(5)
    sm.tl.spacemap(reference, **QUICK)
    return reference


def mapper(tool, **options):
    return "map", lambda adata, key, seed: tool(adata, key_added=key, rng=seed, **QUICK, **options)


TOOLS = {
    "spacemap": mapper(sm.tl.spacemap),
    "sampled": mapper(sm.tl.spacemap, fit_size=100),
    "scalemap": mapper(sm.tl.scalemap),
    "umap": mapper(sm.tl.umap),
    "cpm": mapper(sm.tl.cpm),
    "project": ("map", lambda adata, key, seed: sm.tl.project(adata, atlas(), key_added=key)),
    "geometry": (
        "geometry",
        lambda adata, key, seed: sm.tl.geometry(adata, key_added=key, n_near=3 + seed % 9),
    ),
    "bridges": ("bridges", lambda adata, key, seed: sm.tl.bridges(adata, "label", key_added=key)),
    "reliability": ("reliability", lambda adata, key, seed: sm.tl.reliability(adata, f"X_{key}")),
    "neighbors": ("graph", lambda adata, key, seed: sm.pp.neighbors(adata, key_added=key)),
}
OWN_KEYS = ["a", "b", "spacemap", "a_bridges", "a_reliability"]
TAKEN_KEYS = ["pca", "spatial", "tsne", "harmony", "plain", "theirs", "nucleus", "squid", "neighbors"]


@cache
def footprint(tool):
    """The slots that a tool fills under the key "KEY", where nothing is in its way."""
    adata = cells()
    if tool == "reliability":
        adata.obsm["X_KEY"] = adata.obsm["X_pca"][:, :2]
    before = contents(adata)
    TOOLS[tool][1](adata, "KEY", 0)
    return contents(adata).keys() - before.keys()


def placed(adata, key):
    return sm.tl.project(cells(7, 6), adata, basis=f"X_{key}", copy=True).obsm[f"X_{key}"].tobytes()


@pytest.mark.filterwarnings("ignore::spacemap.SpaceMAPWarning")
@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_tools_and_keys(seed):
    rng, adata = np.random.default_rng(seed), crowded()
    foreign, live, places, done = contents(adata), {}, {}, 0
    for step in range(40):
        tool = str(rng.choice([*TOOLS, "geometry", "reliability"]))
        key = str(
            rng.choice(TAKEN_KEYS)
            if rng.random() < 0.3
            else rng.choice(OWN_KEYS, p=[0.4, 0.2, 0.2, 0.1, 0.1])
        )
        (kind, run), before = TOOLS[tool], contents(adata)
        try:
            run(adata, key, step)
        except ValueError as error:
            assert contents(adata) == before, (step, tool, key)
            assert "`adata." in str(error)
            continue
        done, after = done + 1, contents(adata)
        slots = {(slot, name.replace("KEY", key)) for slot, name in footprint(tool)}
        if (tool, key) == ("neighbors", "neighbors"):
            slots = after.keys() - before.keys() | live.get((key, kind), set())
        if kind == "geometry":
            kind = "map"
            slots |= live.get((key, kind), set()) | {s for s in after if s[1].startswith(f"{key}_map_")}
        elif kind == "map":
            live.pop((key, "reliability"), None)
            places.pop(key, None)
            if tool != "project":
                places[key] = placed(adata, key)
        live.pop((key, kind), None)
        others = set().union(foreign, *live.values())
        live[key, kind] = slots
        assert after.keys() == others | slots, (step, tool, key)
        assert {slot: after[slot] for slot in others} == {slot: before[slot] for slot in others}, (
            step,
            tool,
            key,
        )
        if tool == "geometry" and key in places:
            assert placed(adata, key) == places[key], (step, key)
    assert 10 < done < 40


@pytest.mark.parametrize(
    ("key", "slot"),
    [
        ("spatial", r"uns\['spatial'"),
        ("tsne", "X_tsne"),
        ("harmony", "X_harmony"),
        ("nucleus", "nucleus_radius"),
    ],
)
def test_a_refusal_names_the_slot_and_the_remedy(key, slot):
    with pytest.raises(ValueError, match=f"{slot}.*another `key_added`"):
        sm.tl.spacemap(crowded(), key_added=key, **QUICK)


@pytest.mark.parametrize("key", ["spacemap", "sampled", "scalemap", "umap"])
def test_a_result_of_format_1_is_replaced_whole(key):
    adata = ad.read_h5ad(Path(__file__).parents[2] / "data" / "format_1.h5ad")
    before = contents(adata)
    sm.tl.cpm(adata, key_added=key, **QUICK)
    after = contents(adata)
    columns = {name for name in adata.obs if name.startswith(key)}
    assert all("bridge" in name for name in columns)
    own = {slot for slot in before if key in slot[1] and "bridge" not in slot[1]}
    assert {slot for slot in before if before[slot] != after.get(slot)} == own


@pytest.mark.filterwarnings("ignore:.*identical to another cell")
@pytest.mark.parametrize("key", [None, "a"])
def test_results_are_known_after_concat_has_dropped_their_records(key):
    def run(adata):
        sm.tl.spacemap(adata, key_added=key, **QUICK)
        sm.tl.bridges(adata, "label", key_added=key)

    run(adata := cells())
    sm.tl.reliability(adata, key or "spacemap")
    run(joined := ad.concat([adata, adata], index_unique="-"))
    assert not joined.obs.columns.str.endswith(("recall", "lost", "detached")).any()


def test_a_column_that_the_user_changed_is_theirs_even_after_saving(tmp_path):
    sm.tl.spacemap(adata := cells(), key_added="a", **QUICK)
    adata.obs["a_radius"] = mine = np.log(adata.obs["a_radius"])
    adata.obsm["X_a"] *= -1
    adata[::-1].copy().write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad")
    with pytest.raises(ValueError, match=r"a_radius.*has been changed"):
        sm.tl.spacemap(adata, key_added="a", **QUICK)
    sm.tl.cpm(adata, key_added="a", **QUICK)
    assert adata.obs.columns.tolist() == ["label", "a_radius"]
    np.testing.assert_array_equal(adata.obs["a_radius"], mine[::-1])


def test_a_checksum_is_the_same_in_a_view_and_for_either_zero():
    adata = cells()
    view = adata[::-1]
    assert checksum(view.obsm["X_pca"]) == checksum(adata.obsm["X_pca"])
    assert view.is_view
    assert checksum(np.array([-0.0, 1])) == checksum(np.array([0.0, 1])) != checksum(np.array([0.0, -1]))


@pytest.mark.parametrize("tool", [sm.tl.spacemap, sm.tl.scalemap, sm.tl.umap])
def test_geometry_leaves_a_reference_as_it_was_mapped(tool):
    tool(adata := cells(), key_added="X_a", **QUICK)
    adata.obsm["X_a"] *= -1
    before = placed(adata, "a")
    for options in ({"metric": "cosine"}, {"n_near": 3}):
        sm.tl.geometry(adata, key_added="a", **options)
        assert placed(adata, "a") == before
        alone = sm.tl.geometry(cells(), copy=True, **options)
        np.testing.assert_array_equal(adata.obs["a_radius"], alone.obs["spacemap_radius"])


def test_a_copy_of_a_record_does_not_speak_for_the_original():
    sm.tl.spacemap(adata := cells(), **QUICK)
    before = contents(adata)
    adata.uns["old"], adata.obsm["X_old"] = adata.uns["spacemap"], adata.obsm["X_spacemap"].copy()
    sm.tl.cpm(adata, key_added="old", **QUICK)
    assert before.items() <= contents(adata).items()


def test_results_computed_from_a_map_go_with_it_and_no_map_replaces_its_input():
    sm.tl.umap(adata := cells(), n_components=5, **QUICK)
    sm.tl.cpm(adata, use_rep="X_umap", **QUICK)
    sm.tl.reliability(adata, "cpm")
    for source in ("X_umap", "X_cpm"):
        with pytest.raises(ValueError, match=f"computed from.*{source}"):
            sm.tl.umap(adata, use_rep=source, **QUICK)
    with pytest.warns(sm.SpaceMAPWarning, match="removed: 'cpm'"):
        sm.tl.umap(adata, **QUICK)
    assert contents(adata).keys() - contents(cells()).keys() == {("obsm", "X_umap"), ("uns", "umap")}


def test_a_name_with_two_maps():
    adata = crowded()
    adata.obsm["harmony"], adata.obsm["X_plain"] = adata.obsm["plain"], adata.obsm["plain"].copy()
    adata.obsm["umap"], adata.obsm["X_umap"] = adata.obsm["plain"], adata.obsm["spatial"]
    with warnings.catch_warnings(action="error"):
        assert [basis_key(adata, name) for name in ("harmony", "plain", "X_umap")] == [
            "harmony",
            "X_plain",
            "X_umap",
        ]
        table = sm.tl.compare(adata, ["umap", "X_umap", "plain"], readability=False)
    assert table.loc["umap", "stress"] == table.loc["plain", "stress"] != table.loc["X_umap", "stress"]
    with pytest.warns(sm.SpaceMAPWarning, match="'umap' is read, as scanpy does"):
        assert basis_key(adata, "umap") == "umap"
    with pytest.warns(sm.SpaceMAPWarning, match=r"scanpy draws `adata.obsm\['umap'\]`"):
        sm.tl.umap(adata, **QUICK)
    with pytest.warns(sm.SpaceMAPWarning, match="'X_umap' is read, which spacemap made"):
        assert basis_key(adata, "umap") == "X_umap"


@pytest.mark.parametrize("copy", [False, True])
@pytest.mark.parametrize("form", ["view", "backed"])
def test_a_mudata_takes_results_and_its_origin_stays_as_it_was(tmp_path, form, copy):
    mudata = pytest.importorskip("mudata")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        whole = mudata.MuData({"rna": ad.AnnData(cells().obsm["X_pca"])})
        whole.obsm["X_joint"] = whole["rna"].X
        whole.write(path := tmp_path / "a.h5mu")
        data = whole[:80] if form == "view" else mudata.read(path, backed=True)
        done = sm.tl.umap(data, use_rep="X_joint", copy=copy, **QUICK)
    assert (done if copy else data).obsm["X_umap"].shape == (data.n_obs, 2)
    assert ("umap" in data.uns) != copy
    assert "umap" not in whole.uns
