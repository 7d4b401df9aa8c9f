import numpy as np
import pandas as pd
import pytest
from command_line import save
from scipy import sparse


@pytest.fixture
def rich(blobs):
    blobs.raw = blobs
    blobs.layers["counts"] = sparse.csr_matrix(np.abs(blobs.X).round())
    blobs.obs["count"] = pd.array([1, None, 3] * 100, "Int64")
    blobs.varm["PCs"] = np.ones((60, 2))
    blobs.uns["notes"] = {"who": "é", "names": np.array(["G1/S", "M"], object), "n": 3}
    return blobs


@pytest.fixture
def source(rich, tmp_path):
    return save(rich, tmp_path / "in.h5ad")
