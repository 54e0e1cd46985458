"""Parity sketches of functions of a huge bit vector, and protocols that send one short message a player."""

from dsketch.f2.additive import Additive, BudgetAdditive, HockeyStick
from dsketch.f2.composition import Composition, Custom
from dsketch.f2.coverage import Coverage
from dsketch.f2.difference import Difference, SetDifference
from dsketch.f2.fourier import Spectrum
from dsketch.f2.function import Function
from dsketch.f2.graphs import GraphicRank, GraphSketch
from dsketch.f2.hamming import HammingAtMost, HammingGap, IsZero
from dsketch.f2.protocols import Run, combine, one_way, simultaneous
from dsketch.f2.simulation import plot_simulation, simulate
from dsketch.f2.sketch import Sketch
from dsketch.f2.thresholds import LinearThreshold, Rank2Matroid, ThresholdOfOrs
from dsketch.f2.uniform import FourierSubspace, HighRankMatroid, Junta

__all__ = [
    "Additive",
    "BudgetAdditive",
    "Composition",
    "Coverage",
    "Custom",
    "Difference",
    "FourierSubspace",
    "Function",
    "GraphSketch",
    "GraphicRank",
    "HammingAtMost",
    "HammingGap",
    "HighRankMatroid",
    "HockeyStick",
    "IsZero",
    "Junta",
    "LinearThreshold",
    "Rank2Matroid",
    "Run",
    "SetDifference",
    "Sketch",
    "Spectrum",
    "ThresholdOfOrs",
    "combine",
    "one_way",
    "plot_simulation",
    "simulate",
    "simultaneous",
]
