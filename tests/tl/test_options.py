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
    "density": 0.5,
    "repulsion": 2,
    "anchor": 0,
    "n_near": 4,
    "n_middle": 20,
    "eta": 0.8,
    "d_local": 2,
    "d_global": 3,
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
        ("spacemap", {}),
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
        chosen = {**options, option: OTHER_VALUES[option]}
        if corrected and (name, option) == ("spacemap", "fit_size"):
            with pytest.raises(ValueError, match="`fit_size` would undo"):
                outcome(tool, blobs, chosen)
        else:
            assert outcome(tool, blobs, chosen) != usual, option
