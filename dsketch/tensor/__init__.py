"""EOFs, and SVD, Tucker and CP decompositions, from a few passes over an array of any size."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsketch.tensor.decompose import svd, tucker
    from dsketch.tensor.eofs.decompose import eof
    from dsketch.tensor.eofs.results import EOF
    from dsketch.tensor.parafac.decompose import cp
    from dsketch.tensor.parafac.results import CP, RankScan
    from dsketch.tensor.results import SVD, Tucker
    from dsketch.tensor.sketch import TuckerSketch

# `compress` needs only this package's passes, and the rest takes half a second to load.
_HOMES = {
    "CP": "parafac.results",
    "EOF": "eofs.results",
    "RankScan": "parafac.results",
    "SVD": "results",
    "Tucker": "results",
    "TuckerSketch": "sketch",
    "cp": "parafac.decompose",
    "eof": "eofs.decompose",
    "svd": "decompose",
    "tucker": "decompose",
}

__all__ = ["CP", "EOF", "SVD", "RankScan", "Tucker", "TuckerSketch", "cp", "eof", "svd", "tucker"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
