"""Nearest neighbours: their record, and how they are found, widened and tidied."""
