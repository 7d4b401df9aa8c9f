"""``--groupby``: the links, as text."""

from anndata import AnnData

from spacemap._adata.bridges.table import BridgeSlots
from spacemap._core.bridges.verdict import LINKED


def report(adata: AnnData) -> str:
    """A line for each link, with its reason, and a count of the pairs that only seem linked."""
    key = BridgeSlots(None).uns
    table = adata.uns[key]["table"]
    is_linked = table["kind"].isin(LINKED)
    links = table[is_linked]
    width = max(map(len, links["name"]), default=0)
    lines = [f"Links between groups: {len(links) or 'none'}, in uns[{key!r}]"]
    lines += [f"  {link.name:{width}}  {link.kind:9}  {link.why}" for link in links.itertuples()]
    others = ", ".join(f"{n} {kind}" for kind, n in table["kind"][~is_linked].value_counts().items() if n)
    return "\n".join(
        [*lines, f"Pairs that touch and are not known to be linked: {others}"] if others else lines
    )
