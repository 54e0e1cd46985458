"""Densities and functions from tables of any length, by variance-reduced sketching (Peng, Khoo and Wang)."""

from dsketch.density.distribution import Density
from dsketch.density.estimator import DensityEstimator
from dsketch.density.function import FunctionEstimator
from dsketch.density.kde import KernelDensity

__all__ = ["Density", "DensityEstimator", "FunctionEstimator", "KernelDensity"]
