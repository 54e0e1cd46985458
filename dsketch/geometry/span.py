"""Well-conditioned coordinates in the flat that a point cloud spans."""

from dataclasses import dataclass

import numpy as np

from dsketch.geometry.cover import Cover
from dsketch.geometry.frame import EPS, FLOOR

_THIN = 256 * FLOOR  # of a column's range: the cloud counts as flat where it is thinner than this
_COARSE = 2.0**-12  # with _THIN, 32 steps of float64 at a column's magnitude


@dataclass(frozen=True, eq=False)
class Span:
    """Coordinates u = (a - center) @ forward, in which the first layer's rows have the identity as form.

    Attributes
    ----------
    forward, back : d x r and r x d, with a = center + u @ back on the flat.
    normals : d x (d - r); every point of the cloud has |(a - center) @ normals| <= 1.
    noise : a bound on the rounding error in u, for points of the cloud.
    """

    center: np.ndarray
    forward: np.ndarray
    back: np.ndarray
    normals: np.ndarray
    noise: float

    @classmethod
    def of(cls, cover: Cover) -> "Span":
        first = cover.layers[0]
        rows, center = first.kept.rows, np.zeros(cover.width)
        extent = first.box.scale(cover.symmetric)
        scale = np.maximum(extent, _COARSE * first.box.magnitude)
        if not cover.symmetric:
            near = rows - rows[0]
            rows, center = near - near.mean(axis=0), rows[0] + near.mean(axis=0)
        square = np.vstack([rows / scale, np.zeros((max(cover.width - len(rows), 0), cover.width))])
        _, spread, axes = np.linalg.svd(square, full_matrices=False)
        wide = spread > _THIN
        forward = (axes[wide] / scale).T / spread[wide]
        normals = (axes[~wide] / scale).T / (4 * _THIN * np.sqrt(max(cover.level(), 1.0)))
        noise = (cover.width + 2) * EPS * np.linalg.norm(extent @ np.abs(forward))
        return cls(center, forward, spread[wide, None] * axes[wide] * scale, normals, float(noise))

    @property
    def rank(self) -> int:
        return len(self.back)

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.center) @ self.forward

    def holds(self, rows: np.ndarray) -> np.ndarray:
        """Which rows lie on the flat."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.linalg.norm((rows - self.center) @ self.normals, axis=1) <= 1
