"""Turn the bytes of a tile back into its cells."""

import math
from enum import IntEnum

import numpy as np

from dsketch.codec import exact
from dsketch.codec.cells import ALL_KEPT, Prediction
from dsketch.codec.codebook import read_codebook
from dsketch.codec.corrections import read_integers
from dsketch.codec.header import Header, unpack_tile
from dsketch.codec.model import MOST_CELLS, read_model
from dsketch.codec.normalisation import Normalisation
from dsketch.codec.prediction import read_predicted
from dsketch.codec.wire import Reader
from dsketch.engine import buffers
from dsketch.engine.grid import Shape
from dsketch.errors import FormatError


class Base(IntEnum):
    """What a tile's values start from. Only after ZERO, MODEL and GLOBAL do corrections follow."""

    BYTES = 0
    ZERO = 1
    MODEL = 2
    GLOBAL = 3
    RANKS = 4  # written by version 1 only
    GRID = 5
    CODEBOOK = 6


def checked_header(
    data: bytes, shape: Shape, dtype: np.dtype, tag: int | None = None
) -> tuple[Header, Reader]:
    """Give the header and the body of a tile that is whole, and is the one expected."""
    header, body = unpack_tile(data)
    if header.shape != shape or header.dtype != dtype:
        raise FormatError(f"it claims {header.dtype} of shape {header.shape}, not {dtype} of shape {shape}")
    if tag is not None and header.tag != tag:
        raise FormatError("it belongs to another place or another store")
    return header, body


def corrected(values: np.ndarray, corrections: np.ndarray, step: float) -> np.ndarray:
    """Add the corrections to `values`, in place."""
    values += np.multiply(corrections, step, dtype=values.dtype, casting="unsafe")
    return values


def decode_tile(
    data: bytes, shape: Shape, dtype: np.dtype, tag: int | None = None, prediction: Prediction | None = None
) -> np.ndarray:
    """Give the cells. Memory is bounded by `shape`, whatever the bytes claim."""
    _, source = checked_header(data, shape, dtype, tag)
    if not 0 < math.prod(shape) <= MOST_CELLS:
        raise FormatError(f"it claims the shape {shape}, and a tile has 1 to {MOST_CELLS} cells")
    base = source.number(max(Base), "the kind of tile")
    if base == Base.BYTES:
        return exact.read_bytes(source, math.prod(shape), dtype).reshape(shape)
    if base == Base.RANKS:
        return exact.read_ranks(source, shape, dtype)
    if base == Base.CODEBOOK:
        return read_codebook(source, shape, dtype)
    normalisation = Normalisation.read(source, shape, dtype)
    if normalisation.kept.extent == ALL_KEPT:
        values = normalisation.kept.values
        return values.reshape(shape) if len(values) > 1 else np.full(shape, values[0])
    with np.errstate(all="ignore"):  # a sound tile overflows nowhere; a forged one must not warn
        if base == Base.GRID:
            return normalisation.cells(read_predicted(source, shape, normalisation.kept.mask), lasting=True)
        if base == Base.GLOBAL:
            if prediction is None:
                raise FormatError("it is part of a global model; open the store with dsketch.open_dataset")
            values = prediction.values
        else:
            values = (
                read_model(source, shape).values(overwrite=True) if base == Base.MODEL else np.zeros(shape)
            )
        if step := source.real():
            values, (places, corrections) = buffers.contiguous(values), read_integers(source, shape)
            flat = values.reshape(-1)
            flat[places] = corrected(flat[places], corrections, step)
        return normalisation.cells(values, lasting=True)
