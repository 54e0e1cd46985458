"""EOFs, and SVD, Tucker and CP decompositions, from a few passes over an array of any size."""

from typing import TYPE_CHECKING

from dsketch.engine.exports import on_first_use as _on_first_use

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

__getattr__, __dir__ = _on_first_use(__name__, _HOMES)
