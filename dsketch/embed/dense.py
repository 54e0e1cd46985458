"""Maps with independent dense rows: Gaussian, Rademacher and Khatri-Rao. Also the user's own matrices."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dsketch.embed.maps import (
    PIECE_ROWS,
    TILE_CELLS,
    Draw,
    Index,
    Maps,
    block_index,
    contract,
    flatten,
    steps,
)
from dsketch.embed.models import Model
from dsketch.engine import random
from dsketch.engine.grid import Shape
from dsketch.engine.jit import kernel
from dsketch.engine.random import hash64


@kernel
def _row_keys(keys: np.ndarray, size: int, first: int, last: int) -> np.ndarray:
    out = np.empty(last - first, np.uint64)
    for row in range(first, last):
        out[row - first] = hash64(keys[row // size], np.uint64(row % size))
    return out


@kernel
def sign_rows(keys: np.ndarray, stream: int, indices: np.ndarray) -> np.ndarray:
    """Signs at `indices` of one endless row for each key. One hash gives 64 neighbours."""
    out = np.empty((keys.size, indices.size))
    for row in range(keys.size):
        key = hash64(keys[row], np.uint64(stream))
        word, bits = -1, np.uint64(0)
        for j in range(indices.size):
            if indices[j] >> 6 != word:
                word = indices[j] >> 6
                bits = hash64(key, np.uint64(word))
            out[row, j] = 1 - 2 * np.int64((bits >> np.uint64(indices[j] & 63)) & np.uint64(1))
    return out


class Gaussian(Maps):
    """Independent normal entries of variance 1 / size."""

    def columns(self, index: Index) -> np.ndarray:
        return random.normal(self.keys[0], flatten(index, self.shape), self.size).T / math.sqrt(self.size)


class Rademacher(Maps):
    """Independent entries +-1 / sqrt(size)."""

    @classmethod
    def piece_rows(cls, draw: Draw) -> int:
        return 1024

    @classmethod
    def table_bytes(cls, draw: Draw) -> int:
        return 8 * draw.size * len(draw.keys)

    def row_keys(self) -> np.ndarray:
        return self.table(
            "keys", partial(_row_keys, self.draw.keys, self.size, self.rows.start, self.rows.stop)
        )

    def columns(self, index: Index) -> np.ndarray:
        return sign_rows(self.row_keys(), 0, flatten(index, self.shape)) / math.sqrt(self.size)


class KhatriRao(Rademacher):
    """Each row is a Kronecker product of independent sign vectors, one for each mode."""

    flat_index = False

    @classmethod
    def piece_rows(cls, draw: Draw) -> int:
        return min(PIECE_ROWS, max(256, 2 * TILE_CELLS // sum(draw.shape)))

    @classmethod
    def table_bytes(cls, draw: Draw) -> int:
        return (1 + sum(draw.shape)) * super().table_bytes(draw)

    def columns(self, index: Index) -> np.ndarray:
        keys = self.row_keys()
        out = sign_rows(keys, 0, index[0]) / math.sqrt(self.size)
        for mode in range(1, len(index)):
            out *= sign_rows(keys, mode, index[mode])
        return out

    def block(self, data: np.ndarray, offset: Shape, out: np.ndarray) -> None:
        # One matrix product takes the leading modes. The most even cut leaves least to do beside it.
        order, keys = len(self.shape), self.row_keys()
        cut = min(range(1, order + 1), key=lambda c: math.prod(data.shape[:c]) + math.prod(data.shape[c:]))
        matrix = data.reshape(math.prod(data.shape[:cut]), -1)
        index = [axis.ravel() for axis in block_index(data.shape[:-1], offset)]
        for rows in steps(len(keys), TILE_CELLS // sum(matrix.shape)):
            signs = [sign_rows(keys[rows], mode, axis) for mode, axis in enumerate(index)]
            leading = signs[0]
            for factor in signs[1:cut]:
                leading = (leading[:, :, None] * factor[:, None]).reshape(len(factor), -1)
            rest = leading @ matrix
            for factor in signs[cut:]:
                rest = (factor[:, None] @ rest.reshape(*factor.shape, -1))[:, 0]
            out[rows] += rest / math.sqrt(self.size)

    def model(self, model: Model) -> np.ndarray:
        return contract(model, len(self.rows), self._leaf) / math.sqrt(self.size)

    def _leaf(self, mode: int, factor: np.ndarray) -> np.ndarray:
        def piece(run: slice) -> np.ndarray:
            signs = self.table(
                (mode, run.start), lambda: sign_rows(self.row_keys(), mode, np.arange(run.start, run.stop))
            )
            return factor[..., run] @ signs.T

        first, *others = steps(self.shape[mode], 2 * TILE_CELLS // len(self.rows))
        return sum(map(piece, others), piece(first))


class Given(Maps):
    """One member that the user brings: a dense or sparse matrix, or a LinearOperator."""

    def __init__(self, draw: Draw, rows: range, matrix: Any) -> None:
        super().__init__(draw, rows, keep=False)
        self.matrix = matrix

    def block(self, data: np.ndarray, offset: Shape, out: np.ndarray) -> None:
        cells = flatten(block_index(data.shape[:-1], offset), self.shape)
        out += self._product(cells, data.reshape(len(cells), -1))

    def entries(self, index: Index, matrix: Any, out: np.ndarray) -> None:
        out += self._product(flatten(index, self.shape), matrix.toarray())

    def _product(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not isinstance(self.matrix, LinearOperator):
            return self.matrix[:, cells] @ values
        padded = np.zeros((self.matrix.shape[1], values.shape[1]))  # it can only take whole vectors
        np.add.at(padded, cells, values)
        return self.matrix @ padded
