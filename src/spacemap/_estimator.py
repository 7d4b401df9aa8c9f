"""SpaceMAP for plain arrays, as a scikit-learn estimator."""

from dataclasses import fields
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from spacemap._core import checks
from spacemap._core.map.start import check_start
from spacemap._core.neighbors.build import cells_from_points
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.rows import Rows
from spacemap._core.runtime.threads import Workers
from spacemap._methods.project import Placer
from spacemap._methods.run import Run, check_run
from spacemap._methods.sampled import check_fit_size, fit_and_place, reference_of
from spacemap._methods.spacemap import Spacemap


class SpaceMAP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """:func:`~spacemap.tl.spacemap` for an array or a sparse matrix with a row for each sample.

    The matrix is used as it is: put a PCA before it in a pipeline if it has thousands of columns. A fitted
    estimator keeps a copy of the rows that were laid out, for :meth:`transform`.

    Parameters
    ----------
    n_components, flavor, density, repulsion, anchor, n_near, n_middle, eta, d_local, d_global
        As in :func:`~spacemap.tl.spacemap`.
    fit_size, metric, n_epochs, random_state, n_jobs
        Likewise.
    init_pos
        ``"pca"``, ``"spectral"``, ``"random"`` or an array. None leaves it to the flavour.

    Attributes
    ----------
    embedding_ : numpy.ndarray
        The map.
    local_dim_, global_dim_, radius_ : numpy.ndarray
        For each sample, as :func:`~spacemap.tl.geometry` measures them.
    d_global_ : float
        The intrinsic dimension that the map was made with.

    Examples
    --------
    >>> import spacemap as sm
    >>> from sklearn.datasets import load_digits
    >>> sm.SpaceMAP().fit_transform(load_digits().data).shape
    (1797, 2)
    >>> model = sm.SpaceMAP().fit(load_digits().data[:1500])
    >>> model.transform(load_digits().data[1500:]).shape
    (297, 2)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        flavor: Literal["balanced", "paper"] = "balanced",
        density: float = 1.0,
        repulsion: float = 1.0,
        anchor: float = 1.0,
        n_near: int | None = None,
        n_middle: int | None = None,
        eta: float = 0.4,
        d_local: float | None = None,
        d_global: float | None = None,
        fit_size: int | None = None,
        metric: Metric = "euclidean",
        n_epochs: int | None = None,
        init_pos: str | np.ndarray | None = None,
        random_state: checks.Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.flavor = flavor
        self.density = density
        self.repulsion = repulsion
        self.anchor = anchor
        self.n_near = n_near
        self.n_middle = n_middle
        self.eta = eta
        self.d_local = d_local
        self.d_global = d_global
        self.fit_size = fit_size
        self.metric = metric
        self.n_epochs = n_epochs
        self.init_pos = init_pos
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: object = None) -> Self:
        """Map the rows of ``X``. ``y`` is ignored. After an error or Ctrl-C, the estimator is as it was."""
        before = dict(vars(self))
        try:
            return self._fit(X)
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _fit(self, X: Any) -> Self:
        method = Spacemap(**{field.name: getattr(self, field.name) for field in fields(Spacemap)})
        n_components, n_epochs = check_run(self.n_components, self.n_epochs)
        seed = checks.seed(self.random_state)
        X = validate_data(self, X, accept_sparse="csr", ensure_min_samples=4)
        init = check_start(self.init_pos, X.shape[0], n_components)
        size, metric = check_fit_size(self.fit_size, X.shape[0]), canonical(self.metric)
        with Workers(self.n_jobs) as workers:
            run, k = Run(n_components, n_epochs, init, seed, workers), method.fields.total
            if size is None:
                result = method(
                    cells_from_points(X, n_neighbors=k, metric=metric, seed=seed, workers=workers), run
                )
                self._reference = reference_of(result, X.copy(), metric)
            else:
                result, sample = fit_and_place(Rows(X), method, run, size=size, metric=metric, k=k)
                self._reference = sample.with_all_cells(Rows(X), result.positions, workers)
        # Filled by the first transform, so that fitting alone does not pay for it.
        self._placers: list[Placer] = []
        self.embedding_ = result.positions.copy()
        self.local_dim_ = result.columns["local_dim"]
        self.global_dim_ = result.columns["global_dim"]
        self.radius_ = result.columns["radius"]
        self.d_global_ = result.record["d_global"]
        self._n_features_out = n_components
        return self

    def fit_transform(self, X: Any, y: object = None) -> np.ndarray:
        """Map the rows of ``X`` and return their positions. ``y`` is ignored."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Place new rows on the map, as :func:`~spacemap.tl.project` does.

        A row's place does not depend on the other rows, and a row that was fitted gets its place on the map.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        with Workers(self.n_jobs) as workers:
            if not self._placers:
                self._placers.append(Placer(self._reference, workers))
            return self._placers[0].place(Rows(X), workers)[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
