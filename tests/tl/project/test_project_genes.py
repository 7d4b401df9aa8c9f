"""A query that was prepared in another way is brought to the reference's, or the user is told."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix
from sklearn.decomposition import PCA, TruncatedSVD

import spacemap as sm
from spacemap import SpaceMAPWarning
from spacemap._adata.projection import report

N_GENES = 200
VARIABLE = np.arange(N_GENES) % 3 > 0


def counts(sizes=(150, 80, 50, 20), seed=0):
    """Four types at varied depths. Each lacks a fifth of the genes."""
    genes, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    rates = (
        genes.gamma(1, 1, N_GENES)
        * genes.lognormal(0, 0.7, (4, N_GENES))
        * (genes.random((4, N_GENES)) > 0.2)
    )
    label = np.repeat(np.arange(4), sizes)
    x = rng.poisson(rates[label] * rng.lognormal(0, 0.3, (len(label), 1))).astype(np.float32)
    obs = pd.DataFrame({"label": label}, [f"c{i}" for i in range(len(x))])
    return ad.AnnData(x, obs, pd.DataFrame(index=[f"g{i}" for i in range(N_GENES)]))


def logged(adata, total=1e4, base=np.e):
    adata = adata.copy()
    adata.X = (np.log1p(adata.X / adata.X.sum(axis=1, keepdims=True) * total) / np.log(base)).astype(
        np.float32
    )
    return adata


def scaled(adata, clip=None, like=None):
    """By its own means, or by those of `like`."""
    adata, like = adata.copy(), adata if like is None else like
    mean, std = like.X.mean(axis=0, dtype=float), like.X.std(axis=0, ddof=1, dtype=float)
    adata.var["mean"], adata.var["std"] = mean, np.where(std > 0, std, 1)
    x = (adata.X - mean) / adata.var["std"].to_numpy()
    adata.X = (x if clip is None else x.clip(-clip, clip)).astype(np.float32)
    return adata


def bare(adata):
    return ad.AnnData(adata.X, adata.obs[["label"]], adata.var[[]], obsm=dict(adata.obsm))


def with_raw(adata, raw):
    adata.raw = raw
    return adata


def mapped(adata, key="X_pca"):
    """With loadings, but no record of the PCA."""
    fitted = PCA(8, svd_solver="full").fit(adata.X)
    adata.obsm[key] = fitted.transform(adata.X)
    adata.varm["PCs" if key == "X_pca" else key] = fitted.components_.T
    sm.tl.spacemap(adata, use_rep=key, n_epochs=0, depth=None)
    return adata, fitted


def radius(query, reference):
    """It follows from a cell's coordinates, and unlike its place it does so smoothly."""
    return sm.tl.project(query, reference, copy=True).obs["spacemap_radius"].to_numpy()


def expected(values, reference, fitted, key="X_pca"):
    return radius(ad.AnnData(obsm={key: fitted.transform(values.X)}, shape=(values.n_obs, 0)), reference)


REFERENCE, QUERY = counts(), counts((0, 60, 0, 0), seed=1)
LOG = logged(REFERENCE)

# How to prepare cells, and what then becomes of the reference.
RECIPES = {
    "logged": (logged, lambda r: r),
    "another total and base": (lambda a: logged(a, 1e6, 2), lambda r: r),
    "not normalised": (lambda a: ad.AnnData(np.log1p(a.X), a.obs, a.var), lambda r: r),
    "scaled": (lambda a: scaled(logged(a), like=LOG), lambda r: r),
    "variable genes": (lambda a: logged(a)[:, VARIABLE].copy(), lambda r: r),
    "clipped, with raw": (
        lambda a: scaled(logged(a), 3, LOG)[:, VARIABLE].copy(),
        lambda r: with_raw(r, LOG),
    ),
    "the same without var": (
        lambda a: bare(scaled(logged(a), 3, LOG)[:, VARIABLE].copy()),
        lambda r: with_raw(r, LOG),
    ),
    "counts restored": (logged, lambda r: setattr(r, "X", REFERENCE.X) or r),
    "scaled values dropped": (
        lambda a: bare(scaled(logged(a), 10, LOG)),
        lambda r: setattr(r, "X", LOG.X) or r,
    ),
    "loadings dropped": (logged, lambda r: r.varm.clear() or r),
}
QUERIES = {
    "counts": QUERY,
    "sparse integers": ad.AnnData(csr_matrix(QUERY.X.astype(np.int32)), QUERY.obs, QUERY.var)[:, ::-1].copy(),
    "another total": logged(QUERY, 300),
    "log10": logged(QUERY, 1e6, 10),
    "root": ad.AnnData(np.sqrt(QUERY.X), QUERY.obs, QUERY.var),
    "scaled by itself": scaled(logged(QUERY)),
    "cut down, with raw": with_raw(bare(scaled(logged(QUERY), 2))[:, :30].copy(), logged(QUERY, 500)),
}


@pytest.mark.parametrize(("prepare", "then"), RECIPES.values(), ids=RECIPES)
def test_a_query_of_one_type_is_prepared_as_the_reference_was(prepare, then):
    reference, fitted = mapped(prepare(REFERENCE))
    wanted = expected(prepare(QUERY), reference, fitted)
    reference = then(reference)
    for name, query in QUERIES.items():
        np.testing.assert_allclose(radius(query, reference), wanted, rtol=0.01, err_msg=name)


@pytest.fixture(scope="module")
def plain():
    return mapped(LOG.copy())


def test_what_was_done_is_said_and_recorded(plain, monkeypatch):
    monkeypatch.setattr(report, "notice", (said := []).append)
    done = sm.tl.project(query := QUERY.copy(), plain[0], copy=True)
    assert done.uns["spacemap"]["input"]["prepared"] == "normalised to a total of 10,000, log1p taken"
    assert "total of 10,000" in said[0]
    np.testing.assert_array_equal(query.X, QUERY.X)
    np.testing.assert_array_equal(done.X, QUERY.X)
    assert "prepared" not in sm.tl.project(logged(QUERY), plain[0], copy=True).uns["spacemap"]["input"]


def test_an_unknown_total_is_taken_from_similar_cells():
    reference, fitted = mapped(logged(REFERENCE, 3000)[:, VARIABLE].copy())
    wanted = expected(logged(QUERY, 3000)[:, VARIABLE], reference, fitted)
    found = radius(QUERY[:, VARIABLE], reference)
    assert np.median(np.abs(found / wanted - 1)) < 0.02
    np.testing.assert_array_equal(radius(QUERY[:20, VARIABLE], reference), found[:20])


def test_loadings_under_any_key_and_genes_under_other_names():
    reference, fitted = mapped(LOG.copy(), "pca_rna")
    query = QUERY.copy()
    query.var["symbol"], query.var_names = query.var_names, "ENSG" + query.var_names
    wanted = expected(logged(QUERY), reference, fitted, "pca_rna")
    np.testing.assert_allclose(radius(query, reference), wanted, rtol=0.01)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_padded_genes_are_missing_genes(plain, filler):
    query = logged(counts(seed=1))
    padded = query.copy()
    padded.X[:, :20] = filler
    with pytest.warns(SpaceMAPWarning, match="lacks 20 of the"):
        wanted = radius(query[:, 20:], plain[0])
    with pytest.warns(SpaceMAPWarning, match="lacks (1[5-9]|20) of the"):
        np.testing.assert_allclose(radius(padded, plain[0]), wanted, rtol=0.03)
    padded.X[:, :100] = filler
    with pytest.raises(ValueError, match=r"lacks \d+ genes"):
        radius(padded, plain[0])


def test_values_that_cannot_be_put_right(plain):
    reference, _ = mapped(scaled(LOG))
    with pytest.warns(SpaceMAPWarning, match="centred by its own means"):
        radius(bare(scaled(logged(QUERY))), reference)
    radius(bare(scaled(logged(QUERY), like=LOG)), reference)
    del reference.var["std"]
    radius(bare(scaled(logged(QUERY), like=LOG)), reference)
    with pytest.warns(SpaceMAPWarning, match="centred by its own means"):
        radius(scaled(logged(QUERY)), reference)
    with pytest.raises(ValueError, match="does not show how"):
        radius(QUERY, reference)
    with pytest.warns(SpaceMAPWarning, match="normalised differently"):
        radius(ad.AnnData(np.log1p(logged(QUERY).X), QUERY.obs, QUERY.var), plain[0])


def test_a_step_that_cannot_be_repeated_is_left_out_with_a_warning():
    reference = with_raw(LOG.copy(), LOG)
    factor = np.random.default_rng(0).normal(size=(reference.n_obs, 1))
    reference.X = reference.X - reference.X.mean(axis=0)
    reference.X -= factor @ np.linalg.lstsq(factor, reference.X, rcond=None)[0]
    reference, _ = mapped(scaled(reference, 10))
    with pytest.warns(SpaceMAPWarning, match="regress_out"):
        assert (sm.tl.project(QUERY, reference, obs={"label": "found"}, copy=True).obs["found"] == 1).all()


def test_markers_without_zeros_are_scaled_as_the_reference():
    rng = np.random.default_rng(0)
    cells = ad.AnnData((rng.normal(3, 1, (400, 6)) + 6 * np.eye(6)[np.arange(400) % 3]).astype(np.float32))
    cells.obs["label"] = np.arange(400) % 3
    known, new = cells[:300].copy(), cells[300::3].copy()
    sm.tl.spacemap(reference := scaled(known), n_epochs=0, depth=None)
    wanted = radius(bare(scaled(new, like=known)), reference)
    for query in (new, scaled(new)):
        np.testing.assert_allclose(radius(query, reference), wanted, rtol=1e-3)
    with pytest.warns(SpaceMAPWarning, match="centred by its own means"):
        radius(bare(scaled(new)), reference)


OTHER = logged(counts((20, 40, 80, 160), seed=1))
OWN_AXES = {
    "PCA": lambda x: PCA(8, random_state=0).fit_transform(x),
    "LSI": lambda x: TruncatedSVD(8, random_state=0).fit_transform(x),
    "part of a PCA": lambda x: PCA(8, random_state=0).fit(x[::2]).transform(x),
}


@pytest.mark.parametrize("reduce", OWN_AXES.values(), ids=OWN_AXES)
def test_axes_of_the_query_alone_are_found_without_records(plain, reduce):
    reference, query = plain[0], OTHER.copy()
    query.obsm["X_pca"] = reduce(query.X)
    with pytest.warns(SpaceMAPWarning, match="so it is not used"):
        np.testing.assert_array_equal(radius(query, reference), radius(OTHER, reference))
    with pytest.warns(SpaceMAPWarning, match="of its own|unlike the reference"):
        radius(query[:, :0], reference)


def test_a_correction_of_the_querys_own_pcs_is_found(plain):
    reference, query = plain[0].copy(), OTHER.copy()
    reference.obsm["X_harmony"] = reference.obsm["X_pca"] * np.linspace(1, 0.5, 8)
    sm.tl.spacemap(reference, use_rep="X_harmony", n_epochs=0, depth=None)
    query.obsm["X_pca"] = OWN_AXES["PCA"](query.X)
    query.obsm["X_harmony"] = query.obsm["X_pca"] + np.random.default_rng(0).normal(0.2, 0.3, (300, 8))
    with pytest.warns(SpaceMAPWarning, match=r"made from its `obsm\['X_pca'\]`"):
        radius(query, reference)
    query.obsm["X_harmony"] = plain[1].transform(query.X) * np.linspace(1, 0.5, 8)
    radius(query, reference)


def test_parts_of_one_pca_are_taken_as_they_are():
    both = bare(mapped(LOG.copy())[0])
    sm.tl.spacemap(reference := both[::5].copy(), n_epochs=0, key_added="part")
    for query in (both, both[np.arange(300) % 5 > 0], both[both.obs["label"] == 1]):
        assert (
            sm.tl.project(query, reference, basis="part", copy=True).uns["part"]["input"]["route"] == "obsm"
        )
