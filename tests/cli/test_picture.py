import numpy as np
import pytest
from command_line import run, save
from scenes import blob, chain, scene
from scipy import sparse

from spacemap._cli import picture


def test_groupby_prints_and_draws_the_links(tmp_path, capsys):
    source, svg = save(scene(*chain(), blob("c", 100, (0, 40))), tmp_path / "in.h5ad"), tmp_path / "map.svg"
    assert run(source, "-o", source, "--plot", svg, "--groupby", "label", "--n-epochs", "20") == 0
    *_, count, link = capsys.readouterr().out.splitlines()
    assert count.startswith("Links between groups: 1,")
    assert link.startswith("  a - b  bridge     Density falls by")
    assert all(f">{name}</text>" in svg.read_text() for name in ("a", "b", "c", "bridge (1)"))


def test_split_by_draws_a_named_panel_for_each_value(blobs, tmp_path):
    source, svg = save(blobs, tmp_path / "in.h5ad"), tmp_path / "map.svg"
    assert run(source, "-o", source, "--plot", svg, "--split-by", "label", "--n-epochs", "20") == 0
    assert all(f">{name}</text>" in svg.read_text() for name in "abc")


@pytest.mark.parametrize("split_by", [None, "label"])
@pytest.mark.parametrize("matrix", ["counts", "logs", "counts in raw"])
def test_only_raw_counts_are_drawn_on_a_log_scale(blobs, monkeypatch, matrix, split_by):
    counts = np.random.default_rng(0).negative_binomial(0.3, 0.1, blobs.shape).astype(np.float32)
    counts[0, 7] = 99
    blobs.X = sparse.csr_matrix(counts)
    if matrix == "counts in raw":
        blobs.raw = blobs.copy()
    if matrix != "counts":
        blobs.X = np.log1p(blobs.X)
    figures = []
    monkeypatch.setattr(picture, "write", lambda figure, _: figures.append(figure))
    picture.draw(blobs, "pca", None, color="7", groupby=None, split_by=split_by)
    norm = figures[0].axes[0].collections[0].norm
    assert norm(np.log(10) if matrix == "logs" else 9.0) == pytest.approx(0.5)
