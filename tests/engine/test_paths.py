import errno
import os

import pytest

from dsketch.engine import paths
from dsketch.errors import InputError, InputTypeError, WriteError


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://me:pass@bucket/a", "s3://bucket/a"),
        ("s3://me:pa/ss+word@bucket/a", "s3://bucket/a"),
        ("ftp://me@home:p@ss@host/a", "ftp://host/a"),
        ("https://host/a.nc?sig=1&token=2", "https://host/a.nc"),
        ("zip://a::https://me:pass@host/b.zip?key=1", "zip://a::https://host/b.zip"),
        ("403 for url='https://host/a?sig=1' at last", "403 for url='https://host/a' at last"),
    ],
)
def test_credentials_are_removed(text, shown):
    assert paths.redact(text) == shown


@pytest.mark.parametrize(
    "text",
    [
        "/data/a@b?c=d",
        "s3://bucket/run?.nc",
        "http://host:80/a@b",
        "http://[::1]:80/a@b",
        "zip://a::s3://b/c@d",
    ],
)
def test_other_names_stay(text):
    assert paths.redact(text) == text


def test_only_harmless_errors_are_chained():
    paths.filesystem("memory://a", {"client_kwargs": {"aws_secret_access_key": "not-for-the-log"}})
    plain, wrapper = OSError("reset"), OSError("refused")
    wrapper.__cause__ = KeyError("not-for-the-log")
    assert paths.harmless(plain) is plain and paths.harmless(wrapper) is None
    assert paths.reason(wrapper.__cause__) == "KeyError: '***'"


def test_local_paths_become_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for spelling in ("a", "./b/../a", "~/a", tmp_path / "a", f"file://{tmp_path}/a"):
        assert paths.absolute(spelling) == str(tmp_path / "a") and not paths.is_url(spelling)
    assert paths.absolute("s3://bucket/../a") == "s3://bucket/../a"
    with pytest.raises(InputTypeError, match="not int"):
        paths.absolute(3)
    with pytest.raises(InputError, match="cannot open nothing://a"):
        paths.filesystem("nothing://me:pass@a")


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space"), WriteError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(fault, raised, tmp_path, monkeypatch):
    def fail(*_):
        raise fault

    paths.write_file(tmp_path / "new" / "a", b"old", overwrite=False)
    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(raised):
        paths.write_file(tmp_path / "new" / "a", b"new", overwrite=True)
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == [b"old"]
