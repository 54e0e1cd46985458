"""Paths and URLs: finding their file system, and showing them without credentials."""

import os
import re
import uuid
from collections.abc import Mapping
from typing import Any

import fsspec

from dsketch.engine.arguments import optional_module
from dsketch.errors import ExistsError, InputError, InputTypeError, MissingExtraError, WriteError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None


def redact(text: object) -> str:
    """`text` without the user, password and query of any URL in it."""
    without_login = re.sub(r"(?<=://)[^/\s]*@", "", str(text))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", without_login)


def is_url(path: PathLike) -> bool:
    """Whether `path` names something outside the local file system."""
    return "://" in os.fspath(path) and not os.fspath(path).startswith(("file://", "local://"))


def absolute(path: PathLike) -> str:
    """A URL as it is, or a local path that means the same on a worker with another working folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"expected a path or URL, not {type(path).__name__}")
    text = os.fspath(path)
    if is_url(text):
        return text
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://").removeprefix("local://")))


def filesystem(path: PathLike, storage_options: StorageOptions = None) -> tuple[Any, str]:
    """The fsspec file system of `path`, and the path within it."""
    url = absolute(path)
    if not is_url(url):
        return fsspec.filesystem("file"), url
    if url.startswith("s3://"):
        optional_module("s3fs", extra="s3", purpose="S3")
    try:
        return fsspec.core.url_to_fs(url, **(storage_options or {}))
    except ImportError as error:
        raise MissingExtraError(f"cannot open {redact(url)}: {error}") from error
    except ValueError as error:
        raise InputError(f"cannot open {redact(url)}: {redact(error)}") from error


def write_file(
    path: PathLike, data: bytes, *, overwrite: bool, storage_options: StorageOptions = None
) -> None:
    """Write one file whole or not at all, and never over another unasked."""
    fs, inner = filesystem(path, storage_options)
    if not overwrite and fs.exists(inner):
        raise ExistsError(f"{redact(path)} exists; pass overwrite=True (--overwrite) to replace it")
    partial = f"{inner}.{uuid.uuid4().hex[:8]}.partial"
    try:
        if is_url(path):  # an object store shows an object only once it is whole
            fs.pipe_file(inner, data)
            return
        fs.makedirs(os.path.dirname(inner), exist_ok=True)
        fs.pipe_file(partial, data)
        os.replace(partial, inner)
    except OSError as error:
        if not is_url(path) and os.path.exists(partial):
            os.remove(partial)
        raise WriteError(f"cannot write {redact(path)}: {redact(error)}") from error
