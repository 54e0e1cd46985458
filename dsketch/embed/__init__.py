"""Random linear maps, the median sketch over them, and the sizes that they need."""

from dsketch.embed.median import MedianSketch, median_sketch
from dsketch.embed.operators import SketchOperator
from dsketch.embed.pairwise import pairwise_distances
from dsketch.embed.sets import PointSet
from dsketch.embed.sizes import SketchSize, sketch_size

__all__ = [
    "MedianSketch",
    "PointSet",
    "SketchOperator",
    "SketchSize",
    "median_sketch",
    "pairwise_distances",
    "sketch_size",
]
