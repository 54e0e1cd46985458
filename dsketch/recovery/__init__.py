"""The largest entries of a vector that exists only as a sum of shards, from a few rounds of measurements."""

from dsketch.recovery.api import heavy_hitters, recover
from dsketch.recovery.countsketch import CountSketch
from dsketch.recovery.proved import ProvedPlan, proved_plan
from dsketch.recovery.result import Recovery, Round

__all__ = [
    "CountSketch",
    "ProvedPlan",
    "Recovery",
    "Round",
    "heavy_hitters",
    "proved_plan",
    "recover",
]
