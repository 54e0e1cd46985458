import itertools

import numpy as np
import pytest
import xarray as xr

from dsketch.errors import InputError
from dsketch.sources.cf import Packing

SCALINGS = [
    {},
    {"scale_factor": np.float32(0.1)},
    {"add_offset": np.float32(3.3)},
    {"scale_factor": np.float32(0.1), "add_offset": np.float32(273.15)},
    {"scale_factor": 0.1, "add_offset": np.float32(273.15)},
    {"scale_factor": np.array([-0.3], "f4"), "add_offset": [1e5]},
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "u2", "i4", "i8", "f2", "f4", ">f8"])
def test_decode_is_bit_for_bit_what_xarray_gives(dtype):
    raw = np.arange(-128, 128).astype(dtype)
    native = raw.astype(raw.dtype.newbyteorder("="))
    fills = [{}, {"_FillValue": raw[3]}, {"_FillValue": np.nan}, {"missing_value": 7.5}]
    fills += [{"_FillValue": raw[3], "missing_value": raw[[5, 200]]}, {"missing_value": "none"}]
    signs = [{}, {"_Unsigned": "true"}, {"_Unsigned": "false"}]
    for scaling, fill, sign in itertools.product(SCALINGS, fills, signs):
        if sign and fill.get("_FillValue") is np.nan:
            continue
        attrs = scaling | fill | sign
        expected = xr.conventions.decode_cf_variable("v", xr.Variable("x", native, attrs)).values
        packing, before = Packing.of(attrs, dtype), raw.copy()
        assert packing.decoded_dtype == expected.dtype, attrs
        np.testing.assert_array_equal(packing.decode(raw), expected, strict=True, err_msg=str(attrs))
        masked = np.isin(raw.astype(packing.raw_dtype), packing.fill_values)
        if not (sign and raw.itemsize >= 4):  # as floats, neighbours of such a large fill value equal it
            np.testing.assert_array_equal(masked, np.isnan(expected), err_msg=str(attrs))
        np.testing.assert_array_equal(raw, before)


def test_fields_describe_the_raw_values():
    packing = Packing.of({"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 0.5}, "i1")
    assert (packing.fill_values, packing.scale, packing.offset) == ((255,), 0.5, 0.0)
    assert packing.raw_dtype == packing.fill_values[0].dtype == "u1"


def test_a_fill_value_that_no_cell_can_equal_masks_nothing():
    assert Packing.of({"missing_value": np.float64(-1e34)}, "f4").fill_values == ()
    assert Packing.of({"missing_value": 300}, "u1").fill_values == ()


def test_a_whole_number_scale_still_leaves_room_for_nan():
    packing = Packing.of({"scale_factor": np.int16(2), "_FillValue": np.int16(-1)}, "i2")
    np.testing.assert_array_equal(packing.decode(np.array([-1, 4], "i2")), [np.nan, 8])


def test_a_scale_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="scale_factor must be one number"):
        Packing.of({"scale_factor": "0.1"}, "i2")
