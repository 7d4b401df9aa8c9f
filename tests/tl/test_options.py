"""An option is used, refused or warned of. It is never just recorded."""

import inspect
import warnings

import pytest

import spacemap as sm

OTHER_VALUES = {
    "n_pcs": 3,
    "metric": "cosine",
    "init_pos": "random",
    "min_dist": 0.3,
    "spread": 2,
    "alpha": 0.5,
    "gamma": 2,
    "negative_sample_rate": 2,
    "strength": 0.5,
    "percentile": 50,
    "n_scales": 4,
    "softening": 0.2,
    "fit_size": 100,
}


def outcome(tool, adata, options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", sm.SpaceMAPWarning)
        found = tool(adata, key_added="X_map", n_epochs=3, n_jobs=1, copy=True, **options)
    return found.obsm["X_map"].tobytes(), {str(w.message) for w in seen if w.category is sm.SpaceMAPWarning}


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("umap", {}),
        ("scalemap", {}),
        ("scalemap", {"flavor": "pacmap"}),
        ("cpm", {}),
        ("cpm", {"distance": "diffusion"}),
    ],
)
def test_each_option_changes_the_map_or_is_warned_of(blobs, corrected, name, options):
    if corrected:
        blobs.uns["neighbors"]["params"]["bbknn"] = {"trim": 150}
    tool = getattr(sm.tl, name)
    usual = outcome(tool, blobs, options)
    for option in sorted(inspect.signature(tool).parameters.keys() & OTHER_VALUES.keys()):
        assert outcome(tool, blobs, {**options, option: OTHER_VALUES[option]}) != usual, option
