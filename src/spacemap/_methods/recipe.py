"""The constants of the default map. Each comment says what raising the constant does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """docs/methods/spacemap.md states the method, and measures the map without each part."""

    # Scales: rho is the radius to a power.
    most_expansion: float = 4
    """The largest power. Shows smaller differences of density, and more of the radius's noise."""
    scale_range: float = 6
    """Rho's 95th percentile over its 5th, at most. Shows density better, and dense groups smaller."""
    most_scale: float = 3
    """Gives the sparsest cells more room, and leaves more of them alone."""
    depth_range: float = 0.2
    """The most that the power may magnify the effect of depth to. Trusts the correction further."""

    # Graph and anchor.
    shared: float = 2.5
    """The power of shared neighbours in an edge's weight. Keeps more neighbours, and widens weak links."""
    regions: int = 200
    """Orders smaller groups, at a cost that grows as the square."""
    frame: float = 2
    """The furthest that a region is anchored, in map radii. Leaves more of the page to outliers."""
    size: float = 6
    """The anchor's radius. Sets groups further apart, and stretches chains."""
    anchor: float = 0.0015
    """The spring to the anchor. Keeps the order of distances, against the graph if need be."""

    # Shape stage.
    nodes: int = 12_000
    """The most that the stage lays out. Takes longer."""
    shape_epochs: int = 300
    """Parts overlapping groups more fully."""
    shape_step: float = 1
    """The first step. Lets groups travel further, and the seed count for more."""
    shape_beta: float = 0.5
    """The power of attraction; at 0.5 an edge pulls as hard at any length. Draws weakly linked groups together."""
    far: float = 6
    """The repulsion. Swells groups, until they touch."""
    far_sharpness: float = 2
    """Shortens that repulsion's core. Groups are more even inside, and the gaps narrower."""
    shape_scales: float = 0.5
    """The power of rho in this stage. Shows density better, and sets sparse lineages further from their stem."""
    softness: float = 10
    """How many times weaker the repulsion of each stage starts. Leaves fewer groups in pieces."""

    # Detail stage.
    detail_epochs: int = 120
    """For large data. Keeps more neighbours, and takes longer."""
    growth: float = 0.04
    """The power of the number of cells by which the shape is enlarged. Keeps the gaps of large data open."""
    near: float = 0.25
    """The repulsion. Gives every cell more room."""
    sharpness: float = 0.8
    """Shortens its reach. Draws smoother groups, which keep fewer neighbours."""
    hub_damping: float = 0.3
    """The power of both ends' row sums that an edge is divided by. Leaves fewer cells alone."""
    hold: float = 2
    """The spring to the shape. Keeps its outline, and fewer neighbours."""
    pin: float = 0.05
    """The further spring of cells that have room to spare. Keeps chains whole."""
    roomy: float = 0.3
    """The share of the usual crowding below which a cell is pinned. Pins more cells, which keep fewer neighbours."""

    # Flat data need no shape stage.
    flat_stress: float = 0.05
    """Counts more data as flat."""
    flat_hold: float = 20
    """Their spring to the anchor. Keeps distances more exactly."""

    samples: int = 24
    """The cells that repel each one in an epoch. Keeps more neighbours, and takes longer."""


RECIPE = Recipe()
