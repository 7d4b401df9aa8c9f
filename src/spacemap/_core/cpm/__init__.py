"""Capacity Preserving Mapping (Wang and Zhang): all pairs of cells, so it has its own optimiser."""
