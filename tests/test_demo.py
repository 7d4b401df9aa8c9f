import warnings

import pytest
import scanpy as sc
from matplotlib.image import imread

from spacemap._demo import run


def test_demo_saves_a_picture_and_says_where(tmp_path, monkeypatch, capsys):
    # The file ships with a graph and its UMAP, and making them again would compile umap-learn for half a minute.
    monkeypatch.setattr(sc.pp, "neighbors", lambda adata: None)
    monkeypatch.setattr(sc.tl, "umap", lambda adata: None)
    output = tmp_path / "new" / "demo.png"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(output)
    lines = capsys.readouterr().out.splitlines()
    assert lines[-1].endswith(str(output))
    assert [line.split()[0] for line in lines[-4:-2]] == ["spacemap", "umap"]
    colours = imread(output)[..., :3]
    assert (colours.max(axis=2) - colours.min(axis=2) > 0.3).mean() > 0.002


def test_a_bad_file_name_is_refused_before_any_work(tmp_path, capsys):
    with pytest.raises(ValueError, match="file name"):
        run(tmp_path / "demo.docx")
    assert not capsys.readouterr().out
