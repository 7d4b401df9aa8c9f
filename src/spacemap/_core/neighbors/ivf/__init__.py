"""Approximate Euclidean search through an inverted-file index (IVF)."""
