"""Compress arrays and datasets with a guaranteed error, and open them again."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsketch.compression.datasets import open_dataset, open_datatree
    from dsketch.compression.estimation import Estimate, estimate
    from dsketch.compression.export import decompress
    from dsketch.compression.html_report import write_report
    from dsketch.compression.summary import Report, VariableReport, info
    from dsketch.compression.verification import Verification, verify
    from dsketch.compression.write import compress
    from dsketch.compression.zarr_codec import TileCodec

# xarray and Zarr import this package for its plug-ins, whatever file they open, so it loads on first use.
_HOMES = {
    "Estimate": "estimation",
    "Report": "summary",
    "TileCodec": "zarr_codec",
    "VariableReport": "summary",
    "Verification": "verification",
    "compress": "write",
    "decompress": "export",
    "estimate": "estimation",
    "info": "summary",
    "open_dataset": "datasets",
    "open_datatree": "datasets",
    "verify": "verification",
    "write_report": "html_report",
}

__all__ = [
    "Estimate",
    "Report",
    "TileCodec",
    "VariableReport",
    "Verification",
    "compress",
    "decompress",
    "estimate",
    "info",
    "open_dataset",
    "open_datatree",
    "verify",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
