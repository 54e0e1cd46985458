"""Which cells are missing by NetCDF's conventions: fill values, the default fill, and the valid range.

xarray masks only `_FillValue` and `missing_value`, which `cf.Packing` mirrors. This module adds the rest.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from dsketch.sources.cf import PACKING_ATTRIBUTES, Packing
from dsketch.sources.derived import mapped
from dsketch.sources.lazy import LazyArray

Range = tuple[Any, Any]

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")

# The NC_FILL_* constants of netcdf.h. Importing them from netCDF4 would load that library for every source.
_DEFAULT_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -(2**31) + 1, "i8": -(2**63) + 2},
    **{"u1": 255, "u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}
_SCANNED_CELLS = 1 << 20  # reading this many cells on the client takes a few milliseconds


def netcdf_fill(dtype: np.dtype) -> Any:
    """Return netCDF-C's default fill value for a dtype, or None if it has none."""
    value = _DEFAULT_FILLS.get(f"{dtype.kind}{dtype.itemsize}")
    return None if value is None else dtype.type(value)


def declared_fill(dtype: np.dtype, attrs: Mapping[str, Any]) -> Any:
    """Return `_FillValue` as a number of this dtype; None if there is none, or it is NaN on integers."""
    declared = _numbers(attrs.get("_FillValue"), 1)
    is_usable = declared is not None and (dtype.kind == "f" or float(declared[0]).is_integer())
    return declared.astype(dtype)[0] if declared is not None and is_usable else None


def default_fill(dtype: np.dtype, attrs: Mapping[str, Any], *, fill_mode: bool = True) -> Any:
    """Return the value that netCDF4 masks in a variable without a usable `_FillValue`, or else None."""
    if (fill := netcdf_fill(dtype)) is None or (dtype.itemsize == 1 and not fill_mode):
        return None
    is_mid_range = dtype.kind == "i" and str(attrs.get("_Unsigned")) == "true"
    return None if is_mid_range or declared_fill(dtype, attrs) is not None else fill


@dataclass(frozen=True)
class Missing:
    """What marks a cell as missing, beside NaN, as values of `Packing.raw_dtype`.

    Attributes
    ----------
    fill_values : `_FillValue`, `missing_value` and NetCDF's default fill.
    valid_range : the lowest and highest valid value, with an infinity for an open end; or None.
    """

    fill_values: tuple[Any, ...] = ()
    valid_range: Range | None = None

    @classmethod
    def of(cls, array: LazyArray, packing: Packing | None = None) -> "Missing":
        packing = packing or Packing.of(array.attrs, array.dtype)
        fills = packing.fill_values
        if array.default_fill is not None:
            fills += (np.array(array.default_fill, array.dtype).view(packing.raw_dtype)[()],)
        return cls(tuple(dict.fromkeys(fills)), stored_range(array.attrs, array.dtype))

    def mask(self, raw: np.ndarray, spared: Range | None = None, unpacked: Any = None) -> np.ndarray:
        """Return which cells of `raw` are missing, but for those whose `unpacked` value is outside `spared`.

        Fill values are never spared.
        """
        found = np.zeros(raw.shape, bool) if self.valid_range is None else _outside(raw, self.valid_range)
        if spared is not None:
            found &= ~_outside(unpacked, spared)
        for fill in self.fill_values:
            found |= raw == fill
        return found


def _outside(values: np.ndarray, limits: Range) -> np.ndarray:
    return np.asarray((values < limits[0]) | (values > limits[1]))


def _numbers(value: Any, count: int) -> np.ndarray | None:
    """Return an attribute as an array, if it holds exactly `count` real numbers."""
    if value is None:
        return None
    numbers = np.ravel(value)
    return numbers if numbers.size == count and numbers.dtype.kind in "iuf" else None


def _declared_range(attrs: Mapping[str, Any]) -> list[Any]:
    """Return the two ends as the attributes give them, with None for an open end."""
    if (both := _numbers(attrs.get("valid_range"), 2)) is not None:
        ends = list(both)
    else:
        singles = (_numbers(attrs.get(name), 1) for name in RANGE_ATTRIBUTES[1:])
        ends = [None if single is None else single[0] for single in singles]
    return [end if end is not None and np.isfinite(end) else None for end in ends]


def _in_stored_units(ends: list[Any], packing: Packing) -> list[Any] | None:
    """Convert a range that is in unpacked units, against CF's rule; return None if it is not.

    As in netCDF-Java, floats on packed integers are taken for unpacked units, which NCEP's reanalyses need.
    Whole numbers that the packing cannot express are in stored units after all.
    """
    given = [end for end in ends if end is not None]
    if packing.raw_dtype.kind == "f" or not packing.is_scaled or not packing.scale:
        return None
    if not all(isinstance(end, np.floating) for end in given):
        return None
    stored = [None if end is None else (float(end) - packing.offset) / packing.scale for end in ends]
    limits = np.iinfo(packing.raw_dtype)
    span = limits.max - limits.min  # a physical range often reaches somewhat beyond what was packed
    fits = all(limits.min - span <= end <= limits.max + span for end in stored if end is not None)
    if not fits and all(float(end).is_integer() and limits.min <= end <= limits.max for end in given):
        return None
    rounded = [None if end is None else round(end) for end in stored]
    return rounded if packing.scale > 0 else rounded[::-1]


def stored_range(attrs: Mapping[str, Any], dtype: np.dtype) -> Range | None:
    """Return the valid range in stored units, or None if there is none or it excludes every value."""
    if dtype.kind not in "iuf" or not any(name in attrs for name in RANGE_ATTRIBUTES):
        return None
    packing, ends = Packing.of(attrs, dtype), _declared_range(attrs)
    raw = packing.raw_dtype
    if (converted := _in_stored_units(ends, packing)) is not None:
        ends = converted
    elif raw.kind != dtype.kind:  # under _Unsigned, the attributes are stored with the same wrong sign
        ends = [
            end.astype(dtype).view(raw) if end is not None and _holds(dtype, end) else end for end in ends
        ]
    low, high = (-math.inf if ends[0] is None else ends[0]), (math.inf if ends[1] is None else ends[1])
    if raw.kind == "f":
        with np.errstate(over="ignore"):
            low, high = float(raw.type(low)), float(raw.type(high))
    else:
        limits = np.iinfo(raw)
        low, high = np.array(low).item(), np.array(high).item()
        if low > limits.max or high < limits.min:
            return None
        low = math.ceil(low) if low > limits.min else -math.inf
        high = math.floor(high) if high < limits.max else math.inf
    return (low, high) if low <= high and (low, high) != (-math.inf, math.inf) else None


def _holds(dtype: np.dtype, value: Any) -> bool:
    return float(value).is_integer() and np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max


def _with_range(attrs: Mapping[str, Any], limits: Range | None, dtype: Any) -> dict[str, Any]:
    """Return the attributes with this range in place of theirs, in the form that they used if possible."""
    result = {name: value for name, value in attrs.items() if name not in RANGE_ATTRIBUTES}
    names = zip(RANGE_ATTRIBUTES[1:], limits or (), strict=False)
    ends = {name: np.dtype(dtype).type(end) for name, end in names if math.isfinite(end)}
    if "valid_range" in attrs and len(ends) == 2:
        result["valid_range"] = np.array(list(ends.values()))
        ends = {name: end for name, end in ends.items() if name in attrs}
    return result | ends


def unpacked_attrs(attrs: Mapping[str, Any], dtype: Any) -> dict[str, Any]:
    """Return the attributes that hold once values stored as `dtype` are unpacked.

    The ends of the valid range go through the same arithmetic as the cells, so every valid cell stays valid.
    """
    dtype = np.dtype(dtype)
    plain = {name: value for name, value in attrs.items() if name not in PACKING_ATTRIBUTES}
    packing = Packing.of(attrs, dtype)
    is_changed = packing.is_scaled or packing.raw_dtype.kind != dtype.kind
    actual = _numbers(attrs.get("actual_range"), 2)  # CF wants it unpacked; only its dtype shows otherwise
    if is_changed and actual is not None and actual.dtype == dtype and dtype.kind != "f":
        plain["actual_range"] = np.sort(packing.scaled(actual))
    if not is_changed or not any(name in attrs for name in RANGE_ATTRIBUTES):
        return plain
    if (limits := stored_range(attrs, dtype)) is None:
        return _with_range(plain, None, dtype)
    raw, declared = packing.raw_dtype, _declared_range(attrs)
    if raw.kind != "f" and None not in declared:  # an end at the dtype's own limit was taken for open
        limits = max(limits[0], np.iinfo(raw).min), min(limits[1], np.iinfo(raw).max)
    sign = math.copysign(1, packing.scale)
    ends = sorted(
        end * sign if math.isinf(end) else packing.scaled(np.array(end, raw)).item() for end in limits
    )
    if _in_stored_units(declared, packing) is not None:  # they were true already, up to rounding
        ends = [e if d is None else f(d, e) for f, d, e in zip((min, max), declared, ends, strict=True)]
    return _with_range(plain, (ends[0], ends[1]), packing.decoded_dtype)


def has_packed_range(attrs: Mapping[str, Any], dtype: Any) -> bool:
    """Tell whether the attributes give a valid range whose meaning depends on the scale and the offset."""
    packing, declared = Packing.of(attrs, np.dtype(dtype)), _declared_range(attrs)
    is_declared = any(end is not None for end in declared)
    return packing.is_scaled and is_declared and _in_stored_units(declared, packing) is None


def joined_ranges(attrs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the first piece's attributes, with range attributes that hold for all pieces in one unit."""
    result = dict(attrs[0])
    declared = [_declared_range(each) for each in attrs]
    if any(ends != declared[0] for ends in declared):
        lows, highs = zip(*declared, strict=True)
        given = [end for end in lows + highs if end is not None]
        low = -math.inf if any(end is None for end in lows) else min(lows)
        high = math.inf if any(end is None for end in highs) else max(highs)
        result = _with_range(result, (low, high), np.result_type(*given))
    if _numbers(result.get("actual_range"), 2) is not None:
        spans = [span for each in attrs if (span := _numbers(each.get("actual_range"), 2)) is not None]
        if len(spans) < len(attrs):
            del result["actual_range"]
        elif any((span != spans[0]).any() for span in spans):
            result["actual_range"] = np.array([np.min(spans), np.max(spans)])
    return result


def with_nans(array: LazyArray, *, spared: Range | None = None) -> LazyArray:
    """Return the array unpacked, with NaN in every missing cell, as each block is read.

    A cell outside the valid range keeps its value if that also lies outside `spared`, in unpacked units.
    """
    packing, missing = Packing.of(array.attrs, array.dtype), Missing.of(array)
    attrs, data, dtype = unpacked_attrs(array.attrs, array.dtype), array.data, packing.decoded_dtype
    if missing == Missing(packing.fill_values) or (dtype.kind != "f" and _has_none(array, missing, packing)):
        if packing != Packing.of({}, array.dtype):
            data = mapped(data, partial(Packing.decode, packing), dtype)
    else:
        dtype = np.result_type(dtype, np.float32)
        data = mapped(data, partial(_decoded, packing, missing, dtype, spared), dtype)
    return replace(array, data=data, attrs=attrs, default_fill=None)


def _has_none(array: LazyArray, missing: Missing, packing: Packing) -> bool:
    """Say whether a small array is found to have no missing cell, so that its integers can stay integers."""
    if array.size > _SCANNED_CELLS or dask.is_dask_collection(array.data):
        return False
    return not missing.mask(array.read().astype(packing.raw_dtype, copy=False)).any()


def _decoded(
    packing: Packing, missing: Missing, dtype: np.dtype, spared: Range | None, cells: np.ndarray
) -> np.ndarray:
    raw = np.asarray(cells).astype(packing.raw_dtype, copy=False)
    values = packing.decode(raw).astype(dtype, copy=False)
    found = missing.mask(raw, spared, values)
    return np.where(found, dtype.type(np.nan), values) if found.any() else values
