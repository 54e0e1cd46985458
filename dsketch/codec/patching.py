"""Choose the fewest single cells to correct, so that each slice's mean error falls under its bound."""

import numpy as np

from dsketch.engine.grid import Shape

_SPARE = 1.02  # times the gain that is needed, since clipping and the cast make the real one differ


class Patches:
    """Cells at the flat indices `places`, with their `misses`, that could be corrected by whole steps.

    Parameters
    ----------
    units : for each slice, one normalised unit over its bound, in an array that broadcasts against `shape`.
    power : errors add up over cells as this power of them.
    mended : the miss beyond which a cell was corrected already when the error was measured.
    """

    def __init__(
        self,
        places: np.ndarray,
        misses: np.ndarray,
        step: float,
        shape: Shape,
        units: np.ndarray,
        power: int,
        mended: float,
    ) -> None:
        owners = np.zeros(places.size, np.intp)
        if units.size > 1:
            owners = np.ravel_multi_index(np.unravel_index(places, shape), units.shape, mode="clip")
        sizes = np.abs(misses).astype(np.float64)
        left = np.abs(sizes - step * np.rint(sizes / step))
        gains = (sizes**power - left**power) * units.ravel()[owners].clip(0, 1e100) ** power
        order = np.argsort(owners - gains / (1.01 * gains.max(initial=1e-300)))  # by slice, the best first
        self._places, self._corrections = places[order], np.rint(misses[order] / step)
        self._owners, self._is_mended, gains = owners[order], sizes[order] > mended, gains[order]
        earlier = np.cumsum(gains) - gains
        self._earlier = earlier - earlier[np.searchsorted(self._owners, self._owners)]
        self._had = np.bincount(self._owners[self._is_mended], gains[self._is_mended], units.size)

    def chosen(self, needs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the places and the corrections that lower each slice's sum of errors by its need."""
        wanted = _SPARE * (needs + self._had * (needs > 0))
        taken = (self._earlier < wanted[self._owners]) | self._is_mended
        return self._places[taken], self._corrections[taken]
