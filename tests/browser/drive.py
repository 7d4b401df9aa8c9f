"""Use `sm.pl.explore` with the mouse in a real JupyterLab, check it, and save a screenshot.

Usage: drive.py SCREENSHOT [CELLS]. CELLS is an .h5ad file with a SpaceMAP, a UMAP, bridges, a stored graph and
`obs["label"]`. Without it, a simulated bridge is mapped, with labels that HTML and MathJax would misread.
"""

import sys
from pathlib import Path

import numpy as np
from lab import MAPS, notebook
from matplotlib.path import Path as Polygon

SIMULATE = """
adata = sm.datasets.bridge()
adata.obs["label"] = adata.obs["group"].cat.rename_categories({"narrow": "<i>CD4$hi</i>", "wide": "a$^$b & c"})
sm.pp.neighbors(adata)
sm.tl.spacemap(adata)
sm.tl.umap(adata)
sm.tl.bridges(adata, "label", doublet_rate=0)
"""
CELL = 'view = sm.pl.explore(adata, ["spacemap", "umap"], color=["label", "spacemap_radius"])\nview'


def pixels(lab, number):
    """Where one map draws each cell on the page."""
    script = """map => {
        const box = map.get('canvas').getBoundingClientRect();
        return map.get('points').map((_, i) => map.getScreenPosition(i)).map(([x, y]) => [box.x + x, box.y + y]);
    }"""
    return np.array(lab.page.evaluate(f"({script})({MAPS}[{number}])"))


def all_agree(lab, rows, what):
    rows = sorted(map(int, rows))
    names = lab.value(f"list(adata.obs_names[{rows}])")
    lab.wait(lambda: lab.selected() == [rows, rows] and lab.value("list(view.selection)") == names, what)
    print(f"{what}: the same {len(rows)} cells in both maps and in Python", flush=True)


def check_scales(lab):
    for number, key in enumerate(["X_spacemap", "X_umap"]):
        drawn, stored = pixels(lab, number), np.array(lab.value(f"adata.obsm['{key}'].tolist()"))
        across, up = (np.polyfit(stored[:, axis], drawn[:, axis], 1)[0] for axis in (0, 1))
        assert across > 0 and np.isclose(across, -up, rtol=1e-3), (
            f"{key} is stretched or mirrored: {across}, {up}"
        )
    print("each map has one scale for both axes")


def lasso(lab, number, cell):
    """Draw a ring around this cell, and return the cells that the map has then selected."""
    points, turn = pixels(lab, number), np.linspace(0, 0.98 * 2 * np.pi, 13)
    ring = points[cell] + 45 * np.column_stack([np.cos(turn), np.sin(turn)])
    before = lab.selected()[number]
    lab.page.mouse.move(*ring[0])
    lab.page.mouse.down()
    for corner in [ring[0] + (0, 2), *ring[1:]]:
        lab.page.mouse.move(*corner)
        lab.page.wait_for_timeout(150)
    lab.page.mouse.up()
    lab.wait(lambda: lab.selected()[number] not in ([], before), "the lasso")
    found = lab.selected()[number]
    surely, perhaps = (
        Polygon(points[cell] + f * (ring - points[cell])).contains_points(points) for f in (0.8, 1.05)
    )
    assert set(np.flatnonzero(surely)) <= set(found) <= set(np.flatnonzero(perhaps)), (
        "The lasso took other cells."
    )
    return found


def central_cell(lab, number):
    points = pixels(lab, number)
    return int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())


def check_text(lab):
    labels = lab.value("list(adata.obs['label'].dropna().unique())")
    legend = lab.page.locator(".spacemap-legend").inner_text()
    assert all(label in legend for label in labels), legend
    cell = lab.value("int(adata.obs['label'].notna().argmax())")
    text = lab.value(f"adata.obs['label'].iloc[{cell}]")
    lab.page.evaluate(f"{MAPS}[0].hover({cell})")
    lab.wait(lambda: text in lab.page.locator(".value-text").all_text_contents(), "the tooltip")
    lab.page.evaluate(f"{MAPS}[0].hover()")
    print("labels are shown as typed in the legend and in a tooltip")


def main(screenshot, cells=None):
    screenshot = Path(screenshot)
    screenshot.parent.mkdir(parents=True, exist_ok=True)
    with notebook(CELL) as lab:
        read = f"adata = anndata.read_h5ad({str(Path(cells).resolve())!r})" if cells else SIMULATE
        lab.run(f"import anndata\nimport spacemap as sm\n{read}")
        lab.show(2)
        check_scales(lab)
        check_text(lab)

        rows = lasso(lab, 0, central_cell(lab, 0))
        all_agree(lab, rows, "a lasso in the first map")
        lab.page.mouse.move(0, 0)
        lab.page.wait_for_timeout(1500)
        lab.page.locator(".jp-Cell").first.screenshot(path=screenshot)

        lab.page.get_by_role("button", name="Add neighbours").click()
        all_agree(
            lab, {*rows, *lab.value(f"adata.obsp['distances'][{rows}].indices.tolist()")}, "with neighbours"
        )

        lab.page.get_by_label("Bridge").select_option(index=0)
        on_bridge = lab.value(
            "(adata.obs['spacemap_bridge'].cat.remove_unused_categories().cat.codes == 0).tolist()"
        )
        all_agree(lab, np.flatnonzero(on_bridge), "a bridge from the menu")

        lab.page.get_by_label("Colour").select_option(index=1)
        lab.wait(
            lambda: "mean of selected" in lab.page.locator(".spacemap-legend").inner_text(), "new colours"
        )
        all_agree(lab, np.flatnonzero(on_bridge), "after a change of colour")
        lab.page.wait_for_timeout(1500)
        lab.page.locator(".jp-Cell").first.screenshot(path=screenshot.with_stem(f"{screenshot.stem}_bridge"))

        lab.page.get_by_role("button", name="Clear", exact=True).click()
        all_agree(lab, [], "cleared")
        all_agree(lab, lasso(lab, 1, central_cell(lab, 1)), "a lasso in the second map")
        lab.run("view.selection = adata.obs_names[::7]")
        all_agree(lab, range(0, len(on_bridge), 7), "names set in Python")
        assert not lab.errors, "\n".join(lab.errors)
    print(f"Saved {screenshot}")


if __name__ == "__main__":
    main(*sys.argv[1:])
