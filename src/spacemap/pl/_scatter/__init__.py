"""The drawing of cells that all plots share."""
