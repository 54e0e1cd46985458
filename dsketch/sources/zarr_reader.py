"""Reading regions of Zarr arrays.

A local array with common codecs is decoded here, in the calling thread, straight into the block. That saves
zarr-python's event loop and two copies of each chunk. Every other array is read through zarr-python.
"""

import math
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from dsketch.engine.grid import Region, Shape
from dsketch.engine.paths import absolute
from dsketch.errors import InputError
from dsketch.sources.chunks import assembled
from dsketch.sources.contents import Reader
from dsketch.sources.fingerprint import digest
from dsketch.sources.location import Location

_COMPRESSORS = {
    "zstd": numcodecs.Zstd,
    "blosc": numcodecs.Blosc,
    "gzip": numcodecs.GZip,
    "zlib": numcodecs.Zlib,
}


def portable(store: Any) -> Any:
    """`store` for reading, in a form that means the same in another process and folder."""
    if type(store) is LocalStore:
        return LocalStore(absolute(store.root), read_only=True)
    if type(store) is ZipStore:
        archive = getattr(store, "_zf", None)
        mode = archive.mode if archive is not None and archive.fp is not None else None
        if mode not in (None, "r"):
            raise InputError(f"{store.path} is still open for writing; close the ZipStore first")
        if mode is None or not store.path.is_absolute():
            return zip_store(absolute(store.path))  # unpickled in mode "w", it would empty the file
    return store


def zip_store(path: str) -> ZipStore:
    return sync(ZipStore.open(path, mode="r"))


def store_location(store: Any, path: str = "") -> Location | None:
    """Where the node at `path` lies; None for a store in memory, or of an unknown kind."""
    if isinstance(store, WrapperStore):
        return store_location(store._store, path)
    if isinstance(store, LocalStore):
        return Location(absolute(store.root / path))
    if isinstance(store, ZipStore):
        return Location(absolute(store.path))
    if isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        options = {name: value for name, value in fs.storage_options.items() if name != "asynchronous"}
        if "zip" in fs.protocol and isinstance(inner := options.get("fo"), str):
            protocol = options.get("target_protocol")
            url = inner if "://" in inner or not protocol else f"{protocol}://{inner}"
            return Location(absolute(url), options.get("target_options"))
        return Location(absolute(fs.unstrip_protocol(f"{store.path}/{path}".rstrip("/"))), options)
    return None


def collected(names: Any) -> list[str]:
    """The names of one of a store's asynchronous listings."""

    async def collect() -> list[str]:
        return [name async for name in names]

    return sync(collect())


class ZarrReader(Reader):
    def __init__(self, array: zarr.Array) -> None:
        self.array, self.shape, self.dtype = array, tuple(array.shape), np.dtype(array.dtype)
        self.codec = _ChunkCodec.of(array) if type(array.store) is LocalStore and array.ndim else None

    def read(self, region: Region) -> np.ndarray:
        if self.codec is None:
            return np.asarray(self.array[region], self.dtype)
        folder = os.path.join(self.array.store.root, self.array.path)  # type: ignore[attr-defined]
        if not os.path.isdir(folder):  # or every chunk would pass for one that was never written
            raise FileNotFoundError(f"{folder} is gone")
        fill = 0 if self.array.fill_value is None else self.array.fill_value
        return assembled(region, self.codec.shape, self.dtype, partial(self._chunk, self.codec, folder), fill)

    def _chunk(self, codec: "_ChunkCodec", folder: str, position: Shape) -> np.ndarray | None:
        try:
            with open(os.path.join(folder, self.array.metadata.encode_chunk_key(position)), "rb") as file:
                # NumPy asks for huge pages, which cost far less to fault in than those of a bytes object.
                stored = np.empty(os.fstat(file.fileno()).st_size, np.uint8)
                size = file.readinto(memoryview(stored))
        except (FileNotFoundError, NotADirectoryError):
            return None
        return codec.decode(stored[:size])

    def identity(self) -> Any:
        store, path = self.array.store, self.array.path
        if (location := store_location(store, path)) is not None:
            return str(location), path
        prototype = zarr.core.buffer.default_buffer_prototype()
        keys = sorted(collected(store.list_prefix(f"{path}/" if path else "")))
        values = ((key, sync(store.get(key, prototype))) for key in keys)
        return digest((key, value.as_numpy_array()) for key, value in values if value is not None)


@dataclass(frozen=True)
class _ChunkCodec:
    """Cells in C or Fortran order under at most one compressor."""

    shape: Shape
    dtype: np.dtype
    order: Any
    compressor: str | None

    @classmethod
    def of(cls, array: zarr.Array) -> "_ChunkCodec | None":
        metadata: Any = array.metadata
        dtype = np.dtype(array.dtype)
        if dtype.kind not in "iufc" or array.filters or len(array.compressors) > 1:
            return None
        if metadata.zarr_format == 2:
            name, order = getattr(metadata.compressor, "codec_id", None), metadata.order
        else:
            first, *rest = (codec.to_dict() for codec in metadata.codecs)
            if first["name"] != "bytes":
                return None
            big = first.get("configuration", {}).get("endian") == "big"
            name, order, dtype = (
                rest[0]["name"] if rest else None,
                "C",
                dtype.newbyteorder(">" if big else "<"),
            )
        return cls(tuple(array.chunks), dtype, order, name) if name in (None, *_COMPRESSORS) else None

    def decode(self, stored: np.ndarray) -> np.ndarray:
        size = math.prod(self.shape) * self.dtype.itemsize
        if self.compressor is None:
            raw = stored
        elif self._declared_size(stored) == size:  # a shorter result would leave part of the buffer unset
            raw = np.empty(size, np.uint8)
            _COMPRESSORS[self.compressor]().decode(stored, raw)
        else:
            raw = np.frombuffer(_COMPRESSORS[self.compressor]().decode(stored), np.uint8)
        if raw.size != size:
            raise ValueError(f"a stored chunk holds {raw.size} bytes, not {size}")
        return raw.view(self.dtype).reshape(self.shape, order=self.order)

    def _declared_size(self, stored: np.ndarray) -> int | None:
        """The decoded size that the compressor's header states, if it does."""
        head = stored[:18].tobytes()
        if self.compressor == "blosc":
            if len(head) < 16 or int.from_bytes(head[12:16], "little") > stored.size:
                raise ValueError("a stored chunk is cut short")  # Blosc would read past its end
            return int.from_bytes(head[4:8], "little")
        if self.compressor == "zstd" and len(head) > 5 and head[4] >> 6 >= 2 and head[4] & 3 == 0:
            start = 5 if head[4] & 0x20 else 6  # RFC 8878, 3.1.1.1: a size of 4 or 8 bytes, no dictionary
            return int.from_bytes(head[start : start + (1 << (head[4] >> 6))], "little")
        return None
