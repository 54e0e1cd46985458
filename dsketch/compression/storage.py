"""Where a store's bytes live: a local folder, an fsspec URL, or a Zarr store. All pickle, for workers."""

import contextlib
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from dsketch.engine import paths
from dsketch.engine.parts import retried
from dsketch.engine.paths import StorageOptions
from dsketch.errors import InputTypeError, WriteError

T = TypeVar("T")


class Storage(ABC):
    """Keys are relative paths. A key's bytes appear whole or not at all."""

    name: str  # without credentials

    def __repr__(self) -> str:
        return self.name

    def get(self, key: str) -> bytes | None:
        return retried(partial(self._get, key), f"{key} in {self}")

    def children(self, folder: str = "") -> list[str]:
        return retried(partial(self._children, folder), f"the contents of {self}")

    def is_file(self) -> bool:
        """Whether a plain file stands where the store's folder would."""
        return False

    def put(self, key: str, data: bytes) -> None:
        self._writing(key, partial(self._put, key, data))

    def create(self, key: str, data: bytes) -> bool:
        """`put`, unless the key exists; says whether it was written. Of two callers, one alone succeeds."""
        return self._writing(key, partial(self._create, key, data))

    def remove(self, key: str) -> None:
        """A key, or a folder with all that it holds, if it is there."""
        self._writing(key, partial(self._remove, key))

    def _writing(self, key: str, action: Callable[[], T]) -> T:
        try:
            return action()
        except Exception as error:  # object stores raise errors of their own
            raise WriteError(paths.redact(f"cannot write {key} in {self}: {error}")) from error

    @abstractmethod
    def _get(self, key: str) -> bytes | None: ...

    @abstractmethod
    def _children(self, folder: str) -> list[str]: ...

    @abstractmethod
    def _put(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def _create(self, key: str, data: bytes) -> bool: ...

    @abstractmethod
    def _remove(self, key: str) -> None: ...


class Folder(Storage):
    def __init__(self, path: str) -> None:
        self.name = path

    def is_file(self) -> bool:
        return os.path.lexists(self.name) and not os.path.isdir(self.name)

    def _get(self, key: str) -> bytes | None:
        try:
            with open(os.path.join(self.name, key), "rb") as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _children(self, folder: str) -> list[str]:
        path = os.path.join(self.name, folder)
        return sorted(os.listdir(path)) if os.path.isdir(path) else []

    def _write(self, path: str, data: bytes) -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "xb") as file:
            try:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())  # an earlier store is deleted on the strength of these bytes
            except OSError:
                os.remove(path)
                raise

    def _put(self, key: str, data: bytes) -> None:
        path = os.path.join(self.name, key)
        temporary = f"{path}.{uuid.uuid4().hex[:8]}.partial"
        self._write(temporary, data)
        os.replace(temporary, path)

    def _create(self, key: str, data: bytes) -> bool:
        os.makedirs(self.name, exist_ok=True)
        try:
            self._write(os.path.join(self.name, key), data)
        except FileExistsError:
            return False
        return True

    def _remove(self, key: str) -> None:
        path = os.path.join(self.name, key)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path) if os.path.isdir(path) and not os.path.islink(path) else os.remove(path)


class Remote(Storage):
    def __init__(self, url: str, options: StorageOptions) -> None:
        self._url, self._options, self.name = url, dict(options or {}), paths.redact(url)
        paths.filesystem(url, options)  # an unknown protocol fails here, not at the first write

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        return paths.filesystem(self._url, self._options)

    def is_file(self) -> bool:
        fs, path = self._at("")
        return retried(partial(fs.isfile, path), str(self))

    def _at(self, key: str) -> tuple[Any, str]:
        fs, root = self._opened
        fs.invalidate_cache()  # other processes write here too
        return fs, f"{root.rstrip('/')}/{key}".rstrip("/")

    def _get(self, key: str) -> bytes | None:
        fs, path = self._at(key)
        try:
            return fs.cat_file(path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _children(self, folder: str) -> list[str]:
        fs, path = self._at(folder)
        try:
            return sorted({name.rstrip("/").rpartition("/")[2] for name in fs.ls(path, detail=False)})
        except FileNotFoundError:
            return []

    def _put(self, key: str, data: bytes, **mode: str) -> None:
        fs, path = self._at(key)
        if not fs.async_impl:  # the asynchronous ones are object stores, which have no folders
            fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        fs.pipe_file(path, data, **mode)

    def _create(self, key: str, data: bytes) -> bool:
        try:
            self._put(key, data, mode="create")
        except FileExistsError:
            return False
        return True

    def _remove(self, key: str) -> None:
        fs, path = self._at(key)
        with contextlib.suppress(FileNotFoundError):
            fs.rm(path, recursive=True)


class InZarrStore(Storage):
    def __init__(self, store: Store, prefix: str = "") -> None:
        self.store, self._prefix = store, f"{prefix}/" if prefix else ""
        self.name = paths.redact(f"{store}/{prefix}".rstrip("/"))

    def _get(self, key: str) -> bytes | None:
        found = sync(self.store.get(self._prefix + key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def _children(self, folder: str) -> list[str]:
        async def listed() -> list[str]:
            return sorted({name async for name in self.store.list_dir(self._prefix + folder)})

        return sync(listed())

    def _put(self, key: str, data: bytes) -> None:
        sync(self.store.set(self._prefix + key, default_buffer_prototype().buffer.from_bytes(data)))

    def _create(self, key: str, data: bytes) -> bool:
        sync(
            self.store.set_if_not_exists(
                self._prefix + key, default_buffer_prototype().buffer.from_bytes(data)
            )
        )
        return self._get(key) == data

    def _remove(self, key: str) -> None:
        if self._children(key):
            sync(self.store.delete_dir(self._prefix + key))
        sync(self.store.delete(self._prefix + key))


def open_storage(where: Any, storage_options: StorageOptions = None) -> Storage:
    """The storage of a path, a URL or a Zarr store. Nothing is read or made."""
    if isinstance(where, Storage):
        return where
    if isinstance(where, str | os.PathLike):
        path = paths.absolute(where)
        return Remote(path, storage_options) if paths.is_url(path) else Folder(path)
    if not isinstance(where, Store | zarr.storage.StorePath):
        raise InputTypeError(
            f"a store is given as a path, a URL or a Zarr store, not as {type(where).__name__}"
        )
    store, prefix = (where, "") if isinstance(where, Store) else (where.store, where.path)
    if type(store) is zarr.storage.LocalStore and not store.read_only:
        return Folder(paths.absolute(store.root / prefix))
    return InZarrStore(store, prefix)
