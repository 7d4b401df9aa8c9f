"""How long `sm.pl.explore` takes to open on 170,000 cells, in JupyterLab and headless Chromium.

It needs the extra `browser`. Usage: explore.py FOLDER, which holds flow_spectre_cns.h5ad.
"""

import argparse
import sys
from pathlib import Path

from common import seconds, write_table

sys.path.append(str(Path(__file__).parents[1] / "tests" / "browser"))
from lab import notebook

# Two pairs of markers stand for the maps: the time does not depend on where the cells are.
READ = """
import time, anndata, spacemap as sm, spacemap.pl
adata = anndata.read_h5ad({path!r})
markers = adata.obsm.get("X_pca", adata.X)
adata.obsm["X_one"], adata.obsm["X_two"] = markers[:, :2].copy(), markers[:, 2:4].copy()
"""
CELL = """
start = time.process_time()
view = sm.pl.explore(adata, ["one", "two"], color="label")
took = time.process_time() - start
view
"""


def main(folder: Path) -> None:
    with notebook(CELL) as lab:
        lab.run(READ.format(path=str((folder / "flow_spectre_cns.h5ad").resolve())))
        drawn = seconds(lab.show, 2)
        row = [f"{lab.value('adata.n_obs'):,}", f"{lab.value('took'):.1f} s", f"{drawn:.1f} s"]
    write_table("explore_open", ["cells", "the first call, CPU time", "until both maps are drawn"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
