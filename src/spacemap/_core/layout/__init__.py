"""The layout engine: one epoch loop for every force-directed method."""
