"""Raw counts on a reference from elsewhere: what is verified, what is corrected, and what is marked."""

import tracemalloc
from io import StringIO
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.sparse import csr_matrix
from sklearn.decomposition import PCA

import spacemap as sm
from spacemap import SpaceMAPWarning
from spacemap._adata import log

N_GENES = 400


def counts(sizes, seed, study=None):
    """Five types with markers of their own. A study shifts every gene."""
    genes, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    rates = genes.lognormal(0, 1, N_GENES) * np.where(genes.random((5, N_GENES)) < 0.08, 6, 1)
    if study is not None:
        rates *= np.random.default_rng(100 + study).lognormal(0, 0.4, N_GENES)
    label = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.poisson(rates[label] * rng.lognormal(0, 0.2, (len(label), 1))).astype(np.float32)
    obs = pd.DataFrame({"label": label, "study": str(study)}, [f"{seed}_{i}" for i in range(len(x))])
    return ad.AnnData(x, obs, pd.DataFrame(index=[f"g{i}" for i in range(N_GENES)]))


def logged(adata, total=1e4, weights=1):
    x = adata.X * weights
    x = np.log1p(x / x.sum(axis=1, keepdims=True) * total).astype(np.float32)
    return ad.AnnData(x, adata.obs.copy(), adata.var.copy())


def reduced(adata):
    fitted = PCA(10, svd_solver="full").fit(adata.X)
    adata.obsm["X_pca"], adata.varm["PCs"] = fitted.transform(adata.X), fitted.components_.T
    return adata


def mapped(adata, **options):
    sm.tl.spacemap(adata, **{"n_epochs": 0, "depth": None, **options})
    return adata


def project(query, reference, **options):
    return sm.tl.project(query, reference, obs={"label": "found"}, copy=True, **options)


def radius(query, reference, **options):
    """It follows from a cell's coordinates alone."""
    return project(query, reference, **options).obs["spacemap_radius"].to_numpy()


def true_radius(values, reference):
    pcs = (values.X - reference.X.mean(axis=0)) @ reference.varm["PCs"]
    return radius(ad.AnnData(obsm={"X_pca": pcs}, shape=(len(pcs), 0)), reference)


def right(done):
    return (done.obs["found"] == done.obs["label"]).mean()


KNOWN, NEW = counts([100] * 4, 0), counts([40] * 4, 1)


@pytest.fixture(scope="module")
def reference():
    return mapped(reduced(logged(KNOWN)), n_epochs=30)


@pytest.fixture
def said(monkeypatch):
    settings = SimpleNamespace(verbosity=1, logfile=StringIO())
    monkeypatch.setattr(log, "sc", SimpleNamespace(settings=settings))
    return settings.logfile.getvalue


def test_steps_that_give_the_references_pcs_are_verified(reference, said):
    assert project(NEW, reference).uns["spacemap"]["input"]["verified"]
    assert "prepared as the reference was" in said()


@pytest.mark.parametrize("keeps_counts", [True, False])
def test_a_reference_divided_by_gene_length_is_not_verified(keeps_counts):
    lengths = np.random.default_rng(2).lognormal(0, 0.7, N_GENES)
    reference = reduced(logged(KNOWN, weights=1 / lengths))
    if keeps_counts:
        reference.layers["counts"] = KNOWN.X
    mapped(reference)
    with pytest.warns(SpaceMAPWarning, match=r"own counts \d+% of" if keeps_counts else "on trust"):
        assert not project(NEW, reference).uns["spacemap"]["input"]["verified"]
    alike = logged(NEW, weights=1 / lengths)
    found = radius(alike, reference, preparation="done")
    np.testing.assert_allclose(found, true_radius(alike, reference), rtol=1e-3)


def test_a_total_that_the_kept_genes_do_not_show_comes_from_the_record_or_the_user(said):
    whole, kept = logged(KNOWN, 3000), np.arange(N_GENES) % 2 == 0
    part = reduced(whole[:, kept].copy())
    whole.obsm["X_pca"], whole.varm["PCs"] = part.obsm["X_pca"], np.zeros((N_GENES, 10))
    whole.varm["PCs"][kept] = part.varm["PCs"]
    reference = mapped(whole)[:, kept].copy()
    wanted = true_radius(logged(NEW, 3000)[:, kept], reference)
    np.testing.assert_allclose(radius(NEW, reference), wanted, rtol=1e-3)
    del reference.uns["spacemap"]["preparation"]
    np.testing.assert_allclose(radius(NEW, reference, preparation={"target_sum": 3000}), wanted, rtol=1e-3)
    assert not project(NEW, reference).uns["spacemap"]["input"]["verified"]
    assert "taken on trust" in said()
    with pytest.warns(SpaceMAPWarning, match="does not fit"):
        project(NEW, reference, preparation={"target_sum": 1e6})


def test_the_record_reads_a_few_cells_only():
    class Watched(csr_matrix):
        def __getitem__(self, key):
            read.append((rows := csr_matrix(self)[key]).shape[0])
            return rows

    read, reference = [], reduced(logged(KNOWN))
    reference.X = Watched(reference.X)
    assert mapped(reference).uns["spacemap"]["preparation"] == {"target_sum": 1e4, "base": np.e}
    assert 0 < sum(read) <= 10


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"preparation": {"target_sum": 500}}, "a total of 10,000"),
        ({"preparation": {"total": 1e4}}, "must be 'done'"),
        ({"correct": "yes"}, "True, False or 'auto'"),
        ({"correct": False, "batch_key": "study"}, "cannot go with"),
        ({"batch_key": "sample"}, "query.obs"),
    ],
)
def test_bad_options(reference, options, match):
    with pytest.raises(ValueError, match=match):
        sm.tl.project(query := NEW.copy(), reference, **options)
    assert not query.obsm and not query.uns


def test_cells_with_no_counts_or_in_another_form_get_no_confidence(reference):
    query = logged(NEW)
    query.X[:5], query.X[-20:] = 0, NEW.X[-20:]
    with pytest.warns(SpaceMAPWarning) as told:
        confidence = project(query, reference).obs["found_confidence"].to_numpy()
    assert [str(each.message).split()[0] for each in told] == ["5", "20"]
    assert not confidence[:5].any() and not confidence[-20:].any() and np.median(confidence[5:-20]) > 0.9


@pytest.mark.filterwarnings("ignore:.*unlike the reference")
@pytest.mark.parametrize("first", [0, 200])
def test_names_that_slipped_against_the_columns(reference, first):
    query = NEW.copy()
    query.X[:, first:] = np.roll(query.X[:, first:], 1, axis=1)
    with pytest.warns(SpaceMAPWarning, match="out of step"):
        project(query, reference)


def test_ids_come_before_positions(reference):
    numbered, query = reference.copy(), NEW[:, ::-1].copy()
    for each in (numbered, query):
        each.var["id"], each.var_names = each.var_names, np.arange(N_GENES).astype(str)
    np.testing.assert_allclose(radius(query, numbered), radius(NEW, reference), rtol=1e-4)


def test_a_map_that_was_turned_and_shrunk_takes_cells_as_before(reference):
    changed, frame = reference.copy(), np.array([[0, 0.01], [0.02, 0]])
    changed.obsm["X_spacemap"] = reference.obsm["X_spacemap"] @ frame + 1
    wanted = project(NEW, reference).obsm["X_spacemap"] @ frame + 1
    misses = np.abs(project(NEW, changed).obsm["X_spacemap"] - wanted)
    assert np.quantile(misses, 0.9) < 0.01 * wanted.std()
    changed.obsm["X_spacemap"] = reference.obsm["X_pca"][:, :2]
    with pytest.warns(SpaceMAPWarning, match="replaced or bent"):
        done = project(NEW, changed)
    with pytest.warns(SpaceMAPWarning, match="do not line up"):
        sm.pl.spacemap(done, reference=reference, show=False)


def test_a_missing_type_is_marked_and_counted(reference, said):
    obs = project(counts([40] * 5, 1), reference).obs
    is_new, is_marked = obs["label"] == 4, obs["spacemap_novelty"] > 1
    assert is_marked[is_new].mean() > 0.9 and is_marked[~is_new].mean() < 0.03
    assert (obs["found_confidence"][is_marked] < 0.5).all()
    assert said().count(f"({is_marked.sum()} of 200) are unlike") == 1


@pytest.mark.parametrize("sizes", [(10, 10, 10, 10, 200), (0, 0, 0, 0, 100)], ids=["mostly", "only"])
def test_a_query_of_new_cells_is_not_its_own_yardstick(reference, sizes):
    with pytest.warns(SpaceMAPWarning, match="unlike the reference"):
        obs = project(counts(sizes, 1), reference).obs
    assert (obs["spacemap_novelty"][obs["label"] == 4] > 1).mean() > 0.9


@pytest.mark.parametrize("sizes", [(10, 10, 10, 300), (0, 200, 0, 0)], ids=["mostly", "only"])
def test_a_query_of_one_known_type_is_not_marked(reference, sizes):
    assert (project(counts(sizes, 1), reference).obs["spacemap_novelty"] > 1).mean() < 0.03


def test_cells_beyond_those_compared_are_marked_too(reference, monkeypatch):
    monkeypatch.setattr("spacemap._adata.projection.novelty._COMPARED", 150)
    obs = project(counts([100] * 5, 1), reference).obs
    assert ((obs["spacemap_novelty"] > 1) == (obs["label"] == 4)).mean() > 0.95


def integrated(key="X_pca_harmony", pcs="X_pca"):
    """Two studies, with each type's mean made the same in both, as an ideal Harmony would."""
    both = reduced(logged(ad.concat([counts([60] * 4, study, study) for study in (2, 3)])))
    table, obs = pd.DataFrame(both.obsm.pop("X_pca"), both.obs_names), both.obs
    by_type, by_study = (table.groupby([obs[k] for k in keys]) for keys in (["label"], ["label", "study"]))
    both.obsm[pcs] = table.to_numpy()
    both.obsm[key] = (table - by_study.transform("mean") + by_type.transform("mean")).to_numpy()
    return mapped(both, use_rep=key)


@pytest.fixture(scope="module")
def atlas():
    return integrated()


@pytest.mark.parametrize(
    "keys",
    [("X_pca_harmony", "X_pca"), ("harmony", "pca"), ("X_pca", "X_pca")],
    ids=["scanpy", "Seurat", "PCs overwritten"],
)
def test_raw_counts_go_onto_an_integrated_reference(keys):
    atlas, query = integrated(*keys), counts([40] * 4, 1, study=2)
    done = project(query, atlas)
    assert done.uns["spacemap"]["params"]["correct"] and right(done) > 0.98
    assert done.obs["spacemap_radius"].median() < 1.2 * atlas.obs["spacemap_radius"].median()


@pytest.mark.filterwarnings("ignore:.*unlike the reference")
def test_each_batch_gets_its_own_correction(atlas):
    query = ad.concat([counts([30] * 4, 5 + study, study) for study in (2, 3)])
    usual = atlas.obs["spacemap_radius"].median()
    assert np.median(radius(query, atlas, batch_key="study")) < 1.2 * usual
    assert np.median(radius(query, atlas, correct=False)) > 1.3 * usual


@pytest.mark.parametrize("kind", range(4))
def test_one_type_is_not_dragged_onto_others(atlas, kind):
    assert right(project(counts(80 * (np.arange(4) == kind), 1, study=4), atlas)) > 0.95


def test_a_new_type_stays_marked_under_correction(atlas):
    done = project(counts([40] * 5, 1, study=4), atlas)
    is_new = (done.obs["label"] == 4).to_numpy()
    assert (done.obs["spacemap_novelty"][is_new] > 1).mean() > 0.9 and right(done[~is_new]) > 0.98


def test_without_correction_a_place_does_not_depend_on_the_other_cells(reference):
    whole, part = (project(cells, reference).obsm["X_spacemap"] for cells in (NEW, NEW[:45]))
    np.testing.assert_array_equal(part, whole[:45])


@pytest.mark.filterwarnings("ignore::spacemap.SpaceMAPWarning")
def test_sparse_genes_stay_sparse():
    places = np.arange(650).repeat(150), (rng := np.random.default_rng(0)).integers(30_000, size=650 * 150)
    both = ad.AnnData(csr_matrix((rng.poisson(1, 650 * 150) + 1.0, places), dtype=np.float32).log1p())
    both.obs["label"] = "a"
    sc.pp.pca(reference := both[:600].copy(), 5)
    project(reference[:20], mapped(reference))  # compiles
    tracemalloc.start()
    project(both[600:].copy(), reference)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * 30_000 * 4  # the reference as dense float32
