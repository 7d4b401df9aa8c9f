"""Plots of density and dimension."""
