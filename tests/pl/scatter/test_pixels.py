import io

import numpy as np
import pytest
from matplotlib import pyplot as plt

from spacemap.pl._scatter import canvas, pixels


def picture(monkeypatch, many, zoom, **style):
    """A patch of cells in the lower left and another in the upper right."""
    monkeypatch.setattr(pixels, "MANY_CELLS", many)
    xy = np.random.default_rng(0).random((8000, 2)) + np.repeat([(0, 0), (2, 1)], 4000, axis=0)
    figure = plt.figure(figsize=(0.4, 0.4), dpi=100)
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 3 / zoom), ylim=(0, 3 / zoom), frameon=False)
    dots = canvas.draw_dots(ax, xy, size=0.8, **style)
    figure.savefig(io.BytesIO(), format="pdf")
    figure.canvas.draw()
    return type(dots), np.asarray(figure.canvas.buffer_rgba())[..., :3] / 255


@pytest.mark.parametrize("zoom", [1, 1.3])
@pytest.mark.parametrize(
    "colors", [np.repeat([(1.0, 0, 0), (0, 0, 1.0)], 4000, axis=0), np.arange(8000) // 4000]
)
def test_binned_dots_look_like_ordinary_ones(monkeypatch, colors, zoom):
    (plain, expected), (binned, found) = (picture(monkeypatch, many, zoom, c=colors) for many in (10**6, 10))
    assert plain is not binned
    assert np.abs(found - expected).mean() < 0.05
    assert min(np.abs(found[::-1] - expected).mean(), np.abs(1 - expected).mean()) > 0.08


def test_a_lone_cell_among_many_stays_visible():
    xy = np.vstack([np.random.default_rng(0).random((pixels.MANY_CELLS, 2)), [(9, 9), (np.nan, 0)]])
    figure = plt.figure(figsize=(1, 1), dpi=100)
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, 10), frameon=False)
    canvas.draw_dots(ax, xy, color="black")
    figure.canvas.draw()
    assert np.asarray(figure.canvas.buffer_rgba())[8:12, 88:92, 0].min() < 128
