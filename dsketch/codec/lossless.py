"""Code a tile with every bit kept, in the smallest of the forms that suit it."""

from dataclasses import replace

import numpy as np

from dsketch.codec import exact
from dsketch.codec.cells import KeptCells
from dsketch.codec.codebook_coder import CodebookCoder
from dsketch.codec.decode import Base
from dsketch.codec.encode import Encoded, Goal, Recipe, TileEncoder
from dsketch.codec.grid_coder import GridCoder
from dsketch.codec.normalisation import Normalisation
from dsketch.codec.wire import Writer

_FEWEST_PREDICTED = 512  # cells; fewer gain little, and a file of labels alone then compiles no kernel
_SAMPLE_CELLS = 1 << 15


def _as_bytes(tile: TileEncoder) -> Encoded:
    out, bits = Writer(), tile.data.view(f"u{tile.data.itemsize}")
    if bits.flat[0] == bits.flat[-1] and (bits == bits.flat[0]).all():
        out.number(Base.ZERO)
        out.raw(Normalisation(tile.data.dtype, KeptCells.of(tile.data, np.ones(bits.shape, bool))).stored)
    else:
        out.number(Base.BYTES)
        exact.write_bytes(out, tile.data)
    return Encoded.of(tile.header, out.bytes())


def _has_gaps(tile: TileEncoder) -> bool:
    """Tell whether integers skip many values among their common ones, as scaled counts and labels do."""
    sample = tile.sample
    below = np.cumsum(sample.counts) / max(sample.counts.sum(), 1)
    middle = sample.values[(below > 0.1) & (below - sample.counts / max(sample.counts.sum(), 1) < 0.9)]
    is_sparse = len(middle) > 1 and np.median(np.diff(middle.astype(np.float64))) > 1
    return bool(is_sparse) and sample.has_few_values(tile.data.size)


def encode_exactly(tile: TileEncoder) -> Encoded:
    """Keep every bit."""
    forms, recipe = [_as_bytes(tile)], Recipe(effort=tile.recipe.effort, alone=tile.recipe.alone)
    if tile.data.size < _FEWEST_PREDICTED or len(forms[0].data) < _FEWEST_PREDICTED // 4:
        return forms[0]
    is_float = tile.data.dtype.kind == "f"
    if not is_float and not tile.only_exact:
        plain = TileEncoder(tile.data, replace(tile.masking, exact_values=()), recipe, tile.tag)
        goal = Goal("max_error", 0.0)
        if (coder := GridCoder.of(plain, goal, recipe)) and (found := coder.whole()).meets(goal):
            forms.append(found.encoded)
    if (is_float or _has_gaps(tile)) and (ranked := CodebookCoder.of(tile, Goal("exact"), recipe)):
        forms.append(ranked.exactly())
    return min(forms, key=lambda form: len(form.data))


def may_be_smaller_exactly(tile: TileEncoder, size: float, rmse: float) -> bool:
    """Tell whether few distinct values, as in counts, might fit the `size` that a tile takes at `rmse`."""
    data, share = tile.data, tile.header.valid / tile.data.size
    if data.size < _FEWEST_PREDICTED or 2 * size > share * data.nbytes:
        return True
    if not tile.has_few_values or tile.sample.usual_gap() < rmse:  # rounding merges three values or more
        return False
    if data.size <= _SAMPLE_CELLS:
        return True
    sample = TileEncoder(exact.middle(data, _SAMPLE_CELLS), tile.masking, tile.recipe)
    # The sample pays more for its tables, and may be busier than the whole.
    return (len(encode_exactly(sample).data) - 200) * tile.header.valid <= 1.3 * size * sample.header.valid
