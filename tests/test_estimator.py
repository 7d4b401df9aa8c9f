import pickle

import anndata as ad
import numpy as np
import pytest
from scipy.sparse import csc_array
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import spacemap as sm


@pytest.fixture
def points(blobs):
    return blobs.obsm["X_pca"]


@parametrize_with_checks([sm.SpaceMAP(n_epochs=10)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", [{}, {"fit_size": 100}, {"metric": "cosine", "flavor": "paper"}], ids=str)
def test_it_agrees_with_the_tools(points, options):
    reference, query = ad.AnnData(points[:250]), ad.AnnData(points[250:])
    sm.tl.spacemap(reference, **options)
    sm.tl.project(query, reference)
    model = sm.SpaceMAP(**options).fit(points[:250])
    np.testing.assert_array_equal(model.embedding_, reference.obsm["X_spacemap"])
    np.testing.assert_array_equal(model.radius_, reference.obs["spacemap_radius"])
    np.testing.assert_array_equal(model.transform(points[250:]), query.obsm["X_spacemap"])
    np.testing.assert_array_equal(model.transform(points[:250]), model.embedding_)


def test_sparse_pickled_and_cloned_give_the_same(points):
    model = sm.SpaceMAP(density=0.5).fit(points[:250])
    before_use = pickle.loads(pickle.dumps(model))
    expected = model.transform(points[250:])
    for other in (before_use, pickle.loads(pickle.dumps(model)), clone(model).fit(csc_array(points[:250]))):
        np.testing.assert_array_equal(other.transform(csc_array(points[250:])), expected)


def test_it_keeps_its_own_copy_and_forgets_it_on_refitting(points):
    expected = sm.SpaceMAP().fit(points[:250]).transform(points[250:])
    model = sm.SpaceMAP().fit(points[:100])
    model.transform(points)
    model.fit(scratch := points[:250].copy())
    scratch[:] = 0
    np.testing.assert_array_equal(model.transform(points[250:]), expected)


def test_a_function_as_metric(points):
    def metric(a, b):
        return np.abs(a - b).max()

    found, expected = (
        sm.SpaceMAP(metric=m).fit(points[:60]).transform(points[60:70]) for m in (metric, "chebyshev")
    )
    np.testing.assert_allclose(found, expected)


def test_in_a_pipeline():
    x, y = load_digits(return_X_y=True)
    pipeline = make_pipeline(PCA(30, random_state=0), sm.SpaceMAP(), KNeighborsClassifier())
    pipeline.set_output(transform="pandas").fit(x[::2], y[::2])
    assert pipeline.score(x[1::2], y[1::2]) > 0.9
    assert list(pipeline[:2].transform(x[:3])) == ["spacemap0", "spacemap1"]


def test_bad_input(points):
    with pytest.raises(NotFittedError):
        sm.SpaceMAP().transform(points)
    with pytest.raises(ValueError, match="3 features"):
        sm.SpaceMAP().fit(points).transform(points[:, :3])
    with pytest.raises(ValueError, match="`eta`"):
        sm.SpaceMAP(eta=2).fit(points)


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    x, model = np.random.default_rng(0).normal(size=(100, 5)), sm.SpaceMAP(n_epochs=5)
    with pytest.raises(ValueError, match="identical"):
        model.fit(np.ones((50, 9)))
    with pytest.raises(NotFittedError):
        model.transform(x)
    before = model.fit(x).transform(x[:3] + 0.1)
    with pytest.raises(ValueError, match="identical"):
        model.fit(np.ones((50, 9)))
    np.testing.assert_array_equal(model.transform(x[:3] + 0.1), before)
