"""Matrices of genes: how they were prepared, and their principal components."""
