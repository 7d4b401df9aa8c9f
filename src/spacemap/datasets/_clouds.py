"""Groups of points whose sizes, densities or nesting a map should keep."""

import numpy as np
from anndata import AnnData

from spacemap._core import checks
from spacemap.datasets._shape import assemble, deal


def rings(
    n_cells: int = 3000,
    *,
    n_rings: int = 3,
    noise: float = 0.05,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
) -> AnnData:
    """Concentric rings in the plane: does a map keep one inside the other?

    After Figure 1b of the SpaceMAP paper (Zu and Tao, ICML 2022). The radii are 1, 2, 3 and so on, and all
    rings are equally dense.

    Parameters
    ----------
    n_cells
        Number of points.
    n_rings
        Number of rings.
    noise
        Standard deviation of a point's distance from its ring. From about 0.15 the rings touch.
    random_state, rng
        The seed, under either of scanpy's names.

    Returns
    -------
    Points in two dimensions.

    ``obs["label"]``
        The ring, from the innermost outwards.
    ``obsm["truth"]``
        The points themselves.

    Examples
    --------
    >>> import spacemap as sm
    >>> sm.datasets.rings().obs["label"].value_counts(sort=False).tolist()
    [500, 1000, 1500]
    """
    n_rings = checks.integer("n_rings", n_rings, 1)
    n_cells = checks.integer("n_cells", n_cells, n_rings * (n_rings + 1) // 2)
    noise = checks.number("noise", noise, 0)
    generator = np.random.default_rng(checks.seed(random_state, rng))
    ring = deal(n_cells, np.arange(1, n_rings + 1))
    points = generator.normal(ring + 1, noise)[:, None] * _directions(n_cells, 2, generator)
    return assemble(points, points, ring, [f"ring {i + 1}" for i in range(n_rings)])


def xoi(n_cells: int = 6000, *, random_state: checks.Seed = 0, rng: checks.Seed = None) -> AnnData:
    """Three Xs, three Os and an I: does a map draw size, or only the number of points?

    After Figure 1 of the ScaleMAP paper, which describes the shapes but gives no sizes. The Xs are equally
    large and hold points in the ratio 1 : 2 : 4. The Os are Gaussians with equally many points and widths in
    the ratio 1 : 2 : 4. The I is a Gaussian 12 times as long as it is wide. The shapes do not touch.

    Parameters
    ----------
    n_cells
        Number of points.
    random_state, rng
        The seed, under either of scanpy's names.

    Returns
    -------
    Points in two dimensions.

    ``obs["label"]``
        ``"X1"`` to ``"X3"`` by growing number, ``"O1"`` to ``"O3"`` by growing width, and ``"I"``.
    ``obsm["truth"]``
        The points themselves.

    Examples
    --------
    >>> import spacemap as sm
    >>> sm.datasets.xoi().obs["label"].value_counts(sort=False).to_dict()
    {'X1': 400, 'X2': 800, 'X3': 1600, 'O1': 800, 'O2': 800, 'O3': 800, 'I': 800}
    """
    n_cells = checks.integer("n_cells", n_cells, 15)
    generator = np.random.default_rng(checks.seed(random_state, rng))
    part = deal(n_cells, [1, 2, 4, 2, 2, 2, 2])
    centres = np.array([(0, 16), (14, 16), (28, 16), (0, 0), (14, 0), (28, 0), (42, 8)])
    widths = np.array([(0.25, 0.25)] * 3 + [(0.5, 0.5), (1, 1), (2, 2), (1 / 3, 4)])
    points = generator.normal(centres[part], widths[part])
    in_x = np.flatnonzero(part < 3)
    stroke = np.column_stack([np.ones(len(in_x)), generator.choice([-1, 1], len(in_x))])
    points[in_x] += generator.uniform(-4, 4, (len(in_x), 1)) * stroke
    return assemble(points, points, part, ["X1", "X2", "X3", "O1", "O2", "O3", "I"])


def bridge(
    n_cells: int = 3000,
    *,
    n_bridge: int = 100,
    n_dims: int = 2,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
) -> AnnData:
    """Two Gaussians of unequal width, joined by a sparse straight bridge: does a map keep its length?

    After Figure 1 of the ScaleMAP paper, which describes the shape but gives no sizes. The Gaussians have
    equally many points and standard deviations 1 and 2. The bridge, of standard deviation 0.3, starts at the
    RMS radius of one and runs for 15 units along the first axis to that of the other.

    Parameters
    ----------
    n_cells
        Number of points, the bridge's included.
    n_bridge
        Points on the bridge. More make the dip in density shallower; 0 leaves the Gaussians unconnected.
    n_dims
        Number of dimensions.
    random_state, rng
        The seed, under either of scanpy's names.

    Returns
    -------
    Points in ``n_dims`` dimensions.

    ``obs["label"]``
        ``"narrow"``, ``"wide"`` or ``"bridge"``.
    ``obs["group"]``
        The same with each half of the bridge given to the Gaussian at its end, as a clustering would do.
    ``obs["position"]``
        From 0 at the narrow end of the bridge to 1 at the wide end; NaN off the bridge.
    ``obsm["truth"]``
        The first two coordinates.

    Examples
    --------
    >>> import spacemap as sm
    >>> sm.datasets.bridge().obs["label"].value_counts(sort=False).to_dict()
    {'narrow': 1450, 'wide': 1450, 'bridge': 100}
    """
    n_cells = checks.integer("n_cells", n_cells, 2)
    n_bridge = checks.integer("n_bridge", n_bridge, 0, n_cells - 2)
    n_dims = checks.integer("n_dims", n_dims, 2)
    generator = np.random.default_rng(checks.seed(random_state, rng))
    part = np.concatenate([deal(n_cells - n_bridge, [1, 1]), np.full(n_bridge, 2)])
    points = generator.normal(size=(n_cells, n_dims)) * np.array([1, 2, 0.3])[part, None]
    position = np.full(n_cells, np.nan)
    position[part == 2] = (np.arange(n_bridge) + generator.random(n_bridge)) / n_bridge
    length, reach = 15, np.sqrt(n_dims)
    points[:, 0] += np.choose(part, [-reach, length + 2 * reach, length * position])
    adata = assemble(points, points[:, :2], part, ["narrow", "wide", "bridge"], position=position)
    group = adata.obs["label"].mask(position < 0.5, "narrow").mask(position >= 0.5, "wide")
    adata.obs["group"] = group.cat.remove_unused_categories()
    return adata


def ball_in_shell(
    n_cells: int = 1000, *, n_dims: int = 5, random_state: checks.Seed = 0, rng: checks.Seed = None
) -> AnnData:
    """A ball and the shell right around it: does a map crowd the shell into the ball?

    After section 3 of the Capacity Preserving Mapping paper. The points are uniform in a ball of twice the
    unit ball's volume, so half of them lie within radius 1 and half in the shell outside it.

    Parameters
    ----------
    n_cells
        Number of points.
    n_dims
        Number of dimensions. More make the shell thinner and the crowding worse.
    random_state, rng
        The seed, under either of scanpy's names.

    Returns
    -------
    Points in ``n_dims`` dimensions.

    ``obs["label"]``
        ``"ball"`` or ``"shell"``.
    ``obs["radius"]``
        Distance from the centre.
    ``obsm["truth"]``
        An evenly filled disc in which the points keep their order of distance from the centre. No flat
        picture can keep their neighbours too.

    Examples
    --------
    >>> import spacemap as sm
    >>> obs = sm.datasets.ball_in_shell().obs
    >>> bool(((obs["radius"] < 1) == (obs["label"] == "ball")).all())
    True
    """
    n_cells = checks.integer("n_cells", n_cells, 2)
    n_dims = checks.integer("n_dims", n_dims, 2)
    generator = np.random.default_rng(checks.seed(random_state, rng))
    part = deal(n_cells, [1, 1])
    volume = part + generator.random(n_cells)
    radius = volume ** (1 / n_dims)
    points = radius[:, None] * _directions(n_cells, n_dims, generator)
    disc = points[:, :2] * (np.sqrt(volume) / np.hypot(*points[:, :2].T))[:, None]
    return assemble(points, disc, part, ["ball", "shell"], radius=radius)


def _directions(n: int, n_dims: int, generator: np.random.Generator) -> np.ndarray:
    """Uniform on the unit sphere."""
    vectors = generator.normal(size=(n, n_dims))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
