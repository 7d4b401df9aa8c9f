"""Tools: each checks its options, reads the cells, computes, then writes."""
