"""Seeded shapes with a known answer."""
