"""Depth against place for one link: what a user needs to see in order to check its verdict."""

from enum import IntEnum

import numpy as np

from spacemap._core.bridges.cores import Cores, evenly
from spacemap._core.bridges.verdict import Link

_MOST = 400


class Role(IntEnum):
    """What a dot stands for. The values are stored."""

    SOURCE = 0
    TARGET = 1
    ORDINARY = 2
    DEEP = 3
    DOUBLET = 4
    SHALLOW = 5
    SIMULATED = 6


def depth_dots(link: Link, cores: Cores) -> np.ndarray:
    """Rows of role, place and log depth: some cells of each group, those between them, and simulated doublets."""
    inspector, found = link.inspector, link.findings
    if inspector is None or not inspector.knows_depth:
        return np.empty((0, 3))
    between = np.empty(0, np.intp) if found is None else found.cells
    cells = [evenly(np.setdiff1d(cores.members[group], between), _MOST) for group in link.survey.contact.pair]
    roles = [np.full(len(own), role) for own, role in zip(cells, (Role.SOURCE, Role.TARGET), strict=True)]
    if found is not None:
        some = evenly(np.arange(len(between)), 2 * _MOST)
        doublet = np.isin(between, [] if link.doublets is None else link.doublets.cells)
        suspect = [found.shallow, doublet, ~found.ordinary]
        roles.append(np.select(suspect, [Role.SHALLOW, Role.DOUBLET, Role.DEEP], Role.ORDINARY)[some])
        cells.append(between[some])
    real = inspector.locate(np.concatenate(cells))
    simulated = inspector.rough_doublets if found is None else inspector.doublets
    roles.append(np.full(len(simulated.place), Role.SIMULATED))
    place, size = np.r_[real.place, simulated.place], np.r_[real.size, simulated.size]
    dots = np.column_stack([np.concatenate(roles), place, size])
    return dots[np.isfinite(dots).all(axis=1)]
