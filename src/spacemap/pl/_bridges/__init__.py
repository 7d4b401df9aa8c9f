"""Plots of the links between groups."""
