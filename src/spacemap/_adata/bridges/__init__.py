"""What the search for bridges reads besides the cells, the record that it leaves, and its reader."""

from spacemap._adata.bridges.table import BridgeSlots

__all__ = ["BridgeSlots"]
