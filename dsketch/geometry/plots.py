"""A 2-D projection of a coreset, with the shadow of its ellipsoid."""

from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from dsketch.geometry.ellipsoid import Ellipsoid


def draw(
    ax: Any, plane: np.ndarray, labels: list[str], kept: np.ndarray, body: Ellipsoid, cloud: np.ndarray | None
) -> None:
    """Project onto the two rows of `plane`, and draw."""
    if cloud is not None:
        ax.scatter(*(plane @ cloud.T), s=3, color="0.7", linewidths=0, label="points", rasterized=True)
    shown = kept @ plane.T
    ax.fill(*_outline(shown).T, color="C0", alpha=0.15, linewidth=0, label="inner hull")
    ax.scatter(*shown.T, s=22, color="C0", zorder=3, label="kept points")
    shadow = np.linalg.qr(np.vstack([body.axes @ plane.T, np.zeros((2, 2))]), mode="r")
    angles = np.linspace(0, 2 * np.pi, 361)
    ellipse = plane @ body.center + np.c_[np.cos(angles), np.sin(angles)] @ shadow
    ax.plot(*ellipse.T, color="C1", label="ellipsoid")
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    ax.legend(loc="upper right", fontsize="small")


def _outline(points: np.ndarray) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    try:
        return points[ConvexHull((points - points[0]) / np.where(extent > 0, extent, 1)).vertices]
    except QhullError:  # the points lie on a line, which has no inside
        return points[:1]
