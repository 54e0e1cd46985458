"""A store in a folder of a local or network file system."""

import contextlib
import errno
import os
import shutil
import socket
import uuid
from collections.abc import Callable

from dsketch.compression.store.storage.base import Storage
from dsketch.engine.cluster import SHARE_ADVICE
from dsketch.errors import ClusterError

_REMOVAL_TRIES = 100  # a task that is still running may add or move a file meanwhile
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


class Folder(Storage):
    """Each file is written under another name and then renamed.

    With `scratch`, that name is in that folder, so no write succeeds once the folder is removed.
    """

    def __init__(self, path: str, *, scratch: str = "", read_only: bool = False) -> None:
        self.name, self.scratch, self.read_only = path, scratch, read_only
        self._maker = socket.gethostname(), os.getpid()

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.name,)

    def is_file(self) -> bool:
        return os.path.lexists(self.name) and not os.path.isdir(self.name)

    def _get(self, key: str) -> bytes | None:
        try:
            with open(os.path.join(self.name, key), "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            if self._maker == (socket.gethostname(), os.getpid()) or os.path.isdir(self.name):
                return None
        raise ClusterError(
            f"a worker on {socket.gethostname()} cannot see {self}; if it is still there, {SHARE_ADVICE}"
        )

    def _children(self, folder: str) -> list[str]:
        path = os.path.join(self.name, folder)
        return sorted(os.listdir(path)) if os.path.isdir(path) else []

    def _walk(self, folder: str) -> list[str]:
        """A link to a folder counts as a key, and is not followed."""
        top, found = os.path.join(self.name, folder, ""), list[str]()
        if folder and os.path.islink(os.path.join(self.name, folder)):
            return found
        for path, folders, files in os.walk(top):
            links = [name for name in folders if os.path.islink(os.path.join(path, name))]
            found += [os.path.join(path, name)[len(top) :].replace(os.sep, "/") for name in files + links]
        return sorted(found)

    def _write(self, path: str, data: bytes) -> None:
        # Without a file object, whose five further system calls would each hand the GIL around.
        descriptor, rest = os.open(path, _NEW_FILE, 0o666), memoryview(data)
        try:
            while rest:
                rest = rest[os.write(descriptor, rest) :]
            os.fsync(descriptor)  # an earlier store is deleted on the strength of these bytes
        except BaseException:
            os.close(descriptor)
            os.remove(path)
            raise
        os.close(descriptor)

    def _temporary(self, key: str, data: bytes) -> str:
        stem = os.path.join(self.name, f"{self.scratch}/file" if self.scratch else key)
        path = f"{stem}.{uuid.uuid4().hex[:16]}.partial"
        if not self.scratch:
            os.makedirs(os.path.dirname(path), exist_ok=True)
        self._write(path, data)
        return path

    def _place(self, action: Callable[[str, str], None], source: str, key: str) -> None:
        """Rename or link a file to a key. Most keys share their folder, so it is made only on a miss."""
        path = os.path.join(self.name, key)
        try:
            action(source, path)
        except FileNotFoundError:
            if not os.path.lexists(source):
                raise
            os.makedirs(os.path.dirname(path), exist_ok=True)
            action(source, path)

    def _put(self, key: str, data: bytes) -> None:
        self._place(os.replace, self._temporary(key, data), key)

    def _create(self, key: str, data: bytes) -> bool:
        temporary = self._temporary(key, data)
        try:
            try:
                self._place(os.link, temporary, key)
            except (FileExistsError, FileNotFoundError):
                raise
            except OSError:  # a file system without hard links shows the file while it is being filled
                self._place(lambda _, path: self._write(path, data), temporary, key)
        except FileExistsError:
            return False
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(temporary)
        return True

    def _move(self, key: str, new_key: str) -> None:
        self._place(os.replace, os.path.join(self.name, key), new_key)

    def _remove(self, key: str) -> None:
        path = os.path.join(self.name, key)
        for tries_left in reversed(range(_REMOVAL_TRIES)):
            if not os.path.lexists(path):
                return
            try:
                shutil.rmtree(path) if os.path.isdir(path) and not os.path.islink(path) else os.remove(path)
            except OSError as error:
                if not tries_left or error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                    raise

    def prune(self, folder: str) -> None:
        with contextlib.suppress(OSError):
            os.rmdir(os.path.join(self.name, folder))
