"""Compress arrays and datasets with a guaranteed error, and open them again."""

from typing import TYPE_CHECKING

from dsketch.engine.exports import on_first_use as _on_first_use

if TYPE_CHECKING:
    from dsketch.compression.export.decompress import decompress
    from dsketch.compression.plan.estimation import Estimate, estimate
    from dsketch.compression.read.datasets import open_dataset, open_datatree
    from dsketch.compression.read.verification import Verification, verify
    from dsketch.compression.report.html_report import write_report
    from dsketch.compression.store.summary import Report, VariableReport, info
    from dsketch.compression.write.compress import compress
    from dsketch.compression.zarr_codec import ArrayCodec, TileCodec

# xarray and Zarr import this package for its plug-ins, whatever file they open, so it loads on first use.
_HOMES = {
    "ArrayCodec": "zarr_codec",
    "Estimate": "plan.estimation",
    "Report": "store.summary",
    "TileCodec": "zarr_codec",
    "VariableReport": "store.summary",
    "Verification": "read.verification",
    "compress": "write.compress",
    "decompress": "export.decompress",
    "estimate": "plan.estimation",
    "info": "store.summary",
    "open_dataset": "read.datasets",
    "open_datatree": "read.datasets",
    "verify": "read.verification",
    "write_report": "report.html_report",
}

__all__ = [
    "ArrayCodec",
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

__getattr__, __dir__ = _on_first_use(__name__, _HOMES)
