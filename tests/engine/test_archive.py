import io
import json
import zipfile

import numpy as np
import pytest

from dsketch.engine import archive
from dsketch.errors import ExistsError, FormatError, NotFoundError

ARRAYS = {"a": np.arange(6.0).reshape(2, 3), "b": np.array([2**63], np.uint64)}


@pytest.fixture
def saved(tmp_path):
    archive.save(tmp_path / "saved", "thing", 2, {"seed": np.int64(3)}, ARRAYS)
    return tmp_path / "saved"


def loaded(path, kind="thing", newest=2, **options):
    with archive.load(path, kind, newest, **options) as found:
        return found.version, found.meta["seed"], found.arrays["a"].tolist(), found.arrays["b"].tolist()


WHOLE = (2, 3, ARRAYS["a"].tolist(), [2**63])


def test_round_trip_gives_the_same_bytes_and_replaces_nothing_unasked(saved):
    assert loaded(saved, newest=3) == WHOLE
    before = saved.read_bytes()
    with pytest.raises(ExistsError, match="overwrite=True"):
        archive.save(saved, "other", 1, {}, {})
    archive.save(saved, "thing", 2, {"seed": 3}, ARRAYS, overwrite=True)
    assert saved.read_bytes() == before


def test_on_s3(s3):
    archive.save(f"{s3.url}/a", "thing", 2, {"seed": 3}, ARRAYS, storage_options=s3.storage_options)
    assert loaded(f"{s3.url}/a", storage_options=s3.storage_options) == WHOLE
    with pytest.raises(NotFoundError):
        loaded(f"{s3.url}/b", storage_options=s3.storage_options)


def test_another_kind_or_a_later_version(saved):
    with pytest.raises(FormatError, match="holds a thing, not a model"):
        loaded(saved, kind="model")
    with pytest.raises(FormatError, match=r"version 2.*upgrade"):
        loaded(saved, newest=1)


def test_no_cut_and_no_changed_byte_gives_other_values(saved):
    data = saved.read_bytes()
    for place in range(len(data)):
        saved.write_bytes(data[:place])
        with pytest.raises(FormatError):
            loaded(saved)
        for bits in (0x01, 0x80):
            saved.write_bytes(data[:place] + bytes([data[place] ^ bits]) + data[place + 1 :])
            try:
                assert loaded(saved) == WHOLE  # such as a date in the ZIP's directory
            except FormatError as error:
                assert str(saved) in str(error)


def _npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("member", "compression", "message"),
    [
        (_npy(np.array([None])), zipfile.ZIP_STORED, "pickle"),
        (
            _npy(np.zeros(1)).replace(b"(1,), }" + b" " * 12, b"(1000000000000,), }"),
            zipfile.ZIP_STORED,
            "claims",
        ),
        (_npy(np.zeros(1)), zipfile.ZIP_DEFLATED, "is compressed"),
    ],
    ids=["pickle", "huge shape", "compressed"],
)
def test_members_that_would_run_code_or_fill_the_memory(member, compression, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "bad", "w") as bundle:
        bundle.writestr("dsketch.json", json.dumps({"kind": "thing", "version": 1, "meta": {}}))
        bundle.writestr("a.npy", member, compression)
    with pytest.raises(FormatError, match=message):
        loaded(tmp_path / "bad")
