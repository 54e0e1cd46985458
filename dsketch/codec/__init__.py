"""Internal: one tile <-> bytes. No Dask and no I/O. docs/formats.md describes the bytes."""
