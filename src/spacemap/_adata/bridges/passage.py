"""The cells of any tested pair of groups, with their positions between the two centres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from anndata import AnnData

from spacemap._adata import log
from spacemap._adata.bridges.stored import Pair, StoredLinks
from spacemap._adata.depth import read_depth_like
from spacemap._adata.modalities import find_column
from spacemap._adata.representation import NoRepresentationError, load, locate_recorded
from spacemap._adata.results.records import section, text
from spacemap._core.bridges.cores import CORE_SAMPLE, evenly
from spacemap._core.bridges.path import on_chord
from spacemap._core.bridges.suspects import depth_level, shallow_below

STATES = ("ordinary", "shallow", "doublet")


@dataclass(frozen=True)
class Passage:
    """The cells of two groups and those between them, in the order of their positions."""

    groups: tuple[str, str]
    cells: np.ndarray
    position: np.ndarray
    """0 at the centre of the first group, and 1 at that of the second."""
    state: np.ndarray
    """Each cell's place in ``STATES``."""
    n_dims: int = 0
    """Of the representation, if it is known."""

    @property
    def is_ordinary(self) -> np.ndarray:
        """Which cells are neither shallow nor doublets."""
        return np.asarray(self.state == 0)


class Passages:
    """Places cells against the centres and depths that the search recorded, so that a subset changes nothing.

    If the coordinates or the depths are no longer those of the recorded cells, today's cells give new ones.
    """

    def __init__(self, adata: AnnData, links: StoredLinks) -> None:
        self._adata, self._links, self._groups = adata, links, section(links.record, "groups")
        self._there = links.witnesses >= 0
        self._rows = links.witnesses[self._there]

    @cached_property
    def _points(self) -> np.ndarray:
        try:
            return load(self._adata, locate_recorded(self._adata, self._links.record["neighbors"])).points
        except ValueError as error:
            raise NoRepresentationError(
                f"Positions are measured in the representation that `sm.tl.bridges` used, which cannot be read. "
                f"{error} Restore it, or run `sm.tl.bridges` again."
            ) from None

    @cached_property
    def _log_depth(self) -> np.ndarray | None:
        stored = section(self._links.record, "depth")
        found = read_depth_like(self._adata, stored, self._links.use_rep) if stored else None
        return found.log if found is not None and found.varies else None

    @cached_property
    def _stored_centres(self) -> np.ndarray | None:
        centres = np.asarray(self._groups.get("centres", np.empty((0, 0))))
        if centres.shape[1] == self._points.shape[1]:
            own = centres[np.asarray(self._groups["group"])[self._there]]
            if self._is_as_recorded("to_centre", np.linalg.norm(self._points[self._rows] - own, axis=1)):
                return centres
        log.info("    the centres of the groups are taken from today's cells")
        return None

    def _is_as_recorded(self, name: str, now: np.ndarray) -> bool:
        if name not in self._groups or not len(now):
            return False
        then = np.asarray(self._groups[name])[self._there]
        return bool(np.allclose(now, then, rtol=1e-3, atol=0, equal_nan=True))

    def _sample(self, group: str) -> np.ndarray:
        if not len(cells := self._links.members(group)):
            raise ValueError(
                f"No cell of {group!r} is left, and so it has no centre. Keep cells of both groups."
            )
        return evenly(cells, CORE_SAMPLE)

    def _centre(self, group: str) -> np.ndarray:
        if self._stored_centres is not None:
            return np.asarray(self._stored_centres[self._links.names.index(group)])
        return np.asarray(np.median(self._points[self._sample(group)], axis=0))

    def _level(self, group: str, log_depth: np.ndarray) -> np.ndarray:
        if self._is_as_recorded("log_depth", log_depth[self._rows]):
            return np.asarray(self._groups["depth_levels"])[self._links.names.index(group)]
        return depth_level(log_depth[evenly(self._links.members(group), CORE_SAMPLE)])

    @cached_property
    def _is_doublet(self) -> np.ndarray:
        """Named by the search, for whichever pair, or marked by a detector that the search believed."""
        record, named = self._links.record, find_column(self._adata, self._links.slots.doublets)
        found = np.zeros(self._adata.n_obs, bool) if named is None else named.notna().to_numpy()
        limit, key = record.get("doublet_score_limit"), text(record["params"].get("doublet_key"))
        if limit is not None and key is not None and (scores := find_column(self._adata, key)) is not None:
            found = found | (scores.to_numpy(np.float64, na_value=np.nan) > limit)
        return np.asarray(found)

    def of(self, pair: Pair) -> Passage:
        """The cells that have either label, and any others on a chain between the two."""
        chain = self._links.chain(pair.row)[0]
        cells = np.unique(np.concatenate([*map(self._links.members, pair.groups), chain]))
        position = on_chord(self._points, cells, np.array([self._centre(group) for group in pair.groups]))
        state = np.zeros(len(cells), np.int8)
        if (log_depth := self._log_depth) is not None:
            levels = np.array([self._level(group, log_depth) for group in pair.groups])
            state[log_depth[cells] < shallow_below(levels, position)] = STATES.index("shallow")
        state[self._is_doublet[cells]] = STATES.index("doublet")
        order = np.argsort(position, kind="stable")
        return Passage(pair.groups, cells[order], position[order], state[order], self._points.shape[1])

    def roughly(self, pair: Pair) -> Passage:
        """The same for a picture. Without the representation, a group's cells all stand at its centre."""
        try:
            return self.of(pair)
        except NoRepresentationError as error:
            log.info(f"    {error}")
        position = np.full(self._adata.n_obs, np.nan)
        for end, group in enumerate(pair.groups):
            position[self._links.members(group)] = end
        chain, along, _ = self._links.chain(pair.row)
        if len(chain):
            position[chain] = self._links.places(pair, along)
        cells = np.argsort(position, kind="stable")[: np.isfinite(position).sum()]
        return Passage(pair.groups, cells, position[cells], STATES.index("doublet") * self._is_doublet[cells])
