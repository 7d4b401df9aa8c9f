"""The parts of the default map: scales, regions, and where they start."""
