"""Names such as "rna:X_pca", and modalities that hold the cells in another order, or only some."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from spacemap._adata.modalities import copy_to_memory, find_column, find_gene, find_obsm, keys, split

mudata = pytest.importorskip("mudata")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def numbered(cells, genes):
    """Every value gives away the number of its cell."""
    number = np.array(cells)
    obs = pd.DataFrame({"n": number, "odd": number % 2 == 1}, [f"c{i}" for i in cells])
    x = np.tile(number[:, None], len(genes)).astype(np.float32)
    return ad.AnnData(x, obs, pd.DataFrame(index=genes), obsm={"X_pca": x[:, :2].copy()})


@pytest.fixture
def mdata():
    joined = mudata.MuData(
        {"rna": numbered(range(6), ["CD4", "LYZ"]), "prot": numbered([4, 0, 3, 1], ["CD19", "chr1:5-9"])}
    )
    joined.obs = joined.obs[[]]
    return joined


def test_values_follow_their_cells(mdata):
    expected = [0, 1, np.nan, 3, 4, np.nan]
    np.testing.assert_array_equal(find_column(mdata, "prot:n"), expected)
    np.testing.assert_array_equal(find_obsm(mdata, "prot:X_pca")[:, 1], expected)
    assert find_column(mdata, "prot:odd").tolist() == [False, True, pd.NA, True, False, pd.NA]
    np.testing.assert_array_equal(find_column(mdata[[4, 2, 0]], "prot:n"), [4, np.nan, 0])
    with pytest.raises(ValueError, match="'prot' lacks 2 of the 6 cells, such as 'c2'"):
        split(mdata, "prot:X")[0].require_all_cells()


def test_a_modality_filtered_without_update_is_matched_by_name(mdata):
    mdata.mod["rna"] = mdata["rna"][[5, 1]].copy()
    np.testing.assert_array_equal(find_column(mdata, "rna:n"), [np.nan, 1, np.nan, np.nan, np.nan, 5])


def test_a_bare_name_is_found_where_it_is_unique(mdata):
    mdata["prot"].obs["only"] = 1.0
    assert find_column(mdata, "only").sum() == 4
    assert find_column(mdata, "rna:only") is None
    with pytest.raises(ValueError, match="'rna:n' or 'prot:n'"):
        find_column(mdata, "n")
    for name, expected in {
        "CD4": "rna",
        "rna:CD4": "rna",
        "chr1:5-9": "prot",
        "prot:chr1:5-9": "prot",
    }.items():
        assert find_gene(mdata, name)[0].name == expected
    assert find_gene(mdata, "prot:CD4") is None
    assert keys(mdata, "obsm") == ["rna:X_pca", "prot:X_pca"]


def test_a_backed_mudata_is_copied_whole(mdata, tmp_path):
    mdata.obsm["X_joint"], mdata.uns["note"] = np.eye(6), {"a": 1}
    mdata.write(tmp_path / "m.h5mu")
    copy = copy_to_memory(mudata.read(tmp_path / "m.h5mu", backed=True))
    assert not copy.isbacked
    assert copy.uns["note"] == {"a": 1}
    np.testing.assert_array_equal(copy.obsm["X_joint"], np.eye(6))
    np.testing.assert_array_equal(copy["prot"].X, mdata["prot"].X)
