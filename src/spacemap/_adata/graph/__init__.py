"""A stored neighbour graph: its record, its diagnosis, and what is done about it."""
