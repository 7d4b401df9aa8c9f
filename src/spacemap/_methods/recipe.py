"""The constants of the default map. Each comment says what raising the constant does."""

from dataclasses import dataclass

from spacemap._core.map.arrange import Forces


@dataclass(frozen=True)
class Recipe:
    """docs/methods/spacemap.md states the method, and what each part is worth."""

    # Scales: rho is the radius to a power.
    expansion: float = 0.75  # of SpaceMAP's power d / m; density is truer, and dense types shrink to specks
    most_expansion: float = 4  # small differences in radius show, and so does their noise
    corrected_expansion: float = 2  # the same once depth is removed; what is left of depth shows more
    scale_range: float = 4.1  # of rho, from the 5th to the 95th percentile; as `expansion`
    least_scale: float = 0.01  # identical cells take more room
    most_scale: float = 3.5  # outliers are drawn truer to their density, as a haze that fills the gaps

    # The arrangement of the regions.
    regions: int = 400  # smaller groups get a place and a moat of their own, in quadratic time
    least_cells: int = 5  # in a region, on average; small data get fewer regions
    forces: Forces = Forces(  # noqa: RUF009  (it is frozen)
        overlap=15,  # groups of many dimensions get more room, and their communities break up
        moat=12,  # gaps are more even
        moat_width=0.41,  # gaps are wider, and groups smaller on the page
        kinship=0.075,  # more closely linked regions still get a moat, until continua tear
        rope=13,  # longer chains stay whole, at a cost to the order of distances
        rope_share=0.02,  # a link needs more of a region's links to count as a rope
        rope_neck=0.7,  # more of a cut must pass through one region for a rope; broad bridges may tear
        order=40,  # distances keep their order better, and more of the page is empty
        early_order=0.2,  # its share while regions can cross; linked groups are left on opposite sides
        gravity=0.4,  # the map fills the page better, and its distances mean less
        frame=1.8,  # of the map's root mean square radius; outlying groups stay further out, and the rest shrink
        self_link=0.08,  # a nearly isolated region is held less by its few links
        rigidity=800,  # groups move more as one, and settle more slowly inside
    )
    first_steps: int = 250  # fewer groups are left on both sides of another
    first_step: float = 0.15  # regions travel further from the classical solution
    untangling: float = 0.4  # the share of those steps in which regions can cross; as `first_steps`
    second_steps: int = 150  # moats are cleared more fully
    second_step: float = 0.1  # more of the coarse stage's shapes are given up
    smoothing: int = 2  # steps of it on each level; the borders of regions show less, and thin arms shrink

    # The coarse stage.
    most_nodes: int = 30_000  # it runs on a finer level of large data, and takes longer
    least_nodes: int = 1500  # it runs on the cells themselves in larger data
    coarse_epochs: int = 260  # fewer communities are left in pieces
    coarse_repulsion: float = 30  # finer structure is settled early, and more of it in pieces
    few_cells: int = 5000  # below this, that repulsion eases off; small data are drawn smoother
    coarse_zoom: float = 6  # it starts more spread out
    coarse_step: float = 3.5  # folds straighten faster, with more noise
    cooling: float = 0.85  # the share of that step which is gone at the end; nodes settle more
    coarse_hold: float = 0.1  # the regions' arrangement holds more, and communities sort themselves less
    coarse_beta: float = 0.8  # attraction starts more like a spring, which pulls a cut group together
    coarse_scales: float = 0.72  # the power of rho; sparse groups float outwards and bury dense ones

    # The fine stage.
    fine_epochs: int = 184  # more neighbours are kept
    near: float = 0.2  # the strength of the repulsion; cells are spaced more evenly, and density is truer
    sharpness: float = 0.49  # fewer neighbours are kept, and continua are smoother
    tail: float = 2  # attraction lets go sooner in few dimensions: flat data tear
    springy: float = 3  # a d / m; thin arms stay whole in more dimensions, and keep fewer neighbours
    zoom: float = 1.1  # more neighbours are kept, and continua curdle
    blur: float = 25  # forces start with more reach, so overlapping groups part whole, and later
    sharpening: float = 0.5  # the share of the stage over which that reach falls; as `blur`
    fine_beta: float = 0.5  # attraction starts more like a spring: fewer scraps, and fewer neighbours
    step: float = 1.0  # cells travel further, with more noise
    hold: float = 1.3  # the gaps stay wider, at the cost of neighbours

    # Both stages. More slots and samples give less noise, and take longer.
    edge_slots: int = 4
    coarse_samples: int = 16
    fine_samples: int = 32
    reach: int = 3000  # in places along the curve
    hub_damping: float = 0.35  # fewer sparse cells are squeezed out of their group, and density suffers
    jitter: float = 0.1  # of rho; cells that start in one place part sooner

    # How the knob `repulsion` acts: the powers of it that beta and sharpness follow.
    beta_response: float = 0.2  # below 1, continua are smoothed sooner
    sharpness_response: float = 0.3  # detail follows the knob more steeply

    # Data that are nearly flat are started at their true places, and skip the coarse stage.
    flat_stress: float = 0.05  # more crumpled data count as flat
    flat_zoom: float = 2  # they start more spread out
    flat_hold: float = 12  # they keep their shape better

    # For a graph that has no distances to estimate it from.
    usual_dimension: float = 10  # about that of cells in their PCs


RECIPE = Recipe()
