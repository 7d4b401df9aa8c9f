"""Seeded shapes with a known answer.

Each has its points in ``X``, categorical ``obs["label"]``, and in ``obsm["truth"]`` the flat picture that a
perfect map would draw, up to rotation, reflection and scale.
"""

from spacemap.datasets._clouds import ball_in_shell, bridge, rings, xoi
from spacemap.datasets._rolls import swiss_roll, swiss_roll_lines

__all__ = ["ball_in_shell", "bridge", "rings", "swiss_roll", "swiss_roll_lines", "xoi"]
