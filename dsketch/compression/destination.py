"""One write to a store: claim it, fill a new folder, commit with a single key, then tidy up.

Nothing that a reader can reach changes before the commit, so no rename is needed. A claim is a
numbered file, made only if it is absent; the highest number holds the store.
"""

import contextlib
import json
import os
import re
import socket
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace

import psutil
import zarr

from dsketch.compression.manifest import (
    CLAIM,
    METADATA,
    NOTES,
    WRITE_FOLDER,
    Manifest,
    group_metadata,
    json_bytes,
    read_manifest,
)
from dsketch.compression.storage import Folder, InZarrStore, Storage
from dsketch.engine import cluster, paths
from dsketch.errors import ClusterError, DSketchError, ExistsError, FormatError, InputError

_ZARR_MARKS = {METADATA, ".zgroup", ".zarray"}


@dataclass(frozen=True)
class _Claim:
    """`host` is empty once the writer has stopped in good order."""

    folder: str = ""
    source: str = ""
    settings: str = ""
    host: str = ""
    pid: int = 0
    started: float = 0.0
    nonce: str = ""

    def is_running(self) -> bool | None:
        """None if the writer is on another machine, where it cannot be seen."""
        if self.host != socket.gethostname():
            return None if self.host else False
        try:
            process = psutil.Process(self.pid)
            return abs(process.create_time() - self.started) < 5 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


def _numbers(names: Iterable[str], *patterns: re.Pattern[str]) -> list[int]:
    return [int(found[1]) for name in names for pattern in patterns if (found := pattern.fullmatch(name))]


def _claim_key(number: int) -> str:
    return f"writer-{number}.json"


def require_apart(storage: Storage, sources: Iterable[str]) -> None:
    """Refuse a destination that is a source, holds one or lies inside one."""

    def normal(name: str) -> str:
        return (
            name.rpartition("::")[2] if paths.is_url(name) else os.path.realpath(paths.absolute(name))
        ).rstrip("/") + "/"

    mine = normal(storage.name)
    for source in sources:
        if mine.startswith(normal(source)) or normal(source).startswith(mine):
            raise InputError(f"the destination {storage} overlaps the source {source}; choose another place")


def _require_reachable(storage: Storage) -> None:
    if isinstance(storage, InZarrStore):
        store = storage.store
        if store.read_only or not store.supports_deletes:
            raise InputError(f"{storage} is read-only or cannot delete; write to a folder or an object store")
        in_memory = isinstance(store, zarr.storage.MemoryStore)
    else:
        in_memory = storage.name.startswith("memory://")
    if in_memory and cluster.active_client() is not None:
        raise ClusterError(
            f"workers cannot write to {storage}, which is in this process; use a path or a URL"
        )


def _changed(storage: Storage, source: bool) -> InputError:
    what = "the source has" if source else "the settings have"
    return InputError(
        f"cannot resume {storage}: {what} changed since it was written; "
        "pass overwrite=True (--overwrite) in place of resume to start again"
    )


class Destination:
    """The state of a destination before a write, checked against the user's flags. Making it writes nothing.

    Attributes
    ----------
    earlier : the whole store of ours that is there, if any.
    """

    def __init__(self, storage: Storage, *, overwrite: bool, resume: bool, append: bool) -> None:
        _require_reachable(storage)
        if storage.is_file():
            raise ExistsError(f"{storage} exists and is a file, while a store is a folder; remove it first")
        self.storage, self._overwrite, self._resume, self._append = storage, overwrite, resume, append
        self._root, self._children = storage.get(METADATA), storage.children()
        try:
            self.earlier = None if self._root is None else Manifest.from_bytes(self._root, storage)
            self._foreign = self.earlier is None and bool(_ZARR_MARKS & set(self._children))
        except FormatError:  # damaged, which does not keep it from being replaced
            self.earlier, self._foreign = None, False
        if append and self.earlier is None:
            read_manifest(storage)  # raises the error that says what is there
        claims = _numbers(self._children, CLAIM)
        self._last = self._read_claim(max(claims)) if claims else None
        if (
            self._last
            and self.earlier
            and self._last.folder in self.earlier.folders
            and not self._last.is_running()
        ):
            self._last = None  # it committed, and stopped before it could tidy up
        self._check_last_writer()
        if not append:
            self._check_contents()

    def is_finished(self, source: str, settings: str) -> bool:
        """Whether `resume` finds the write with these fingerprints done already."""
        if not self._resume or self._last is not None or self.earlier is None:
            return False
        if self.earlier.last_write != (source, settings) and not (self._append or self._overwrite):
            raise _changed(self.storage, self.earlier.last_write[0] != source)
        return self.earlier.last_write == (source, settings)

    def _read_claim(self, number: int) -> _Claim:
        try:
            return _Claim(**json.loads(self.storage.get(_claim_key(number)) or b""))
        except (ValueError, TypeError):  # its writer is making it just now, or died doing so
            return _Claim(host="an unknown machine")

    def _check_last_writer(self) -> None:
        if self._last is None:
            return
        running, writer = self._last.is_running(), f"process {self._last.pid} on {self._last.host}"
        if running:
            raise ExistsError(f"{self.storage} is being written by {writer}; wait for it to end")
        if not (self._resume or self._overwrite) and (running is None or not self._append):
            cause = f"may still be written by {writer}" if running is None else "has an unfinished write"
            raise ExistsError(
                f"{self.storage} {cause}; pass resume=True (--resume) to finish that, "
                "or overwrite=True (--overwrite) to start again"
            )

    def _check_contents(self) -> None:
        if _ZARR_MARKS & set(self._children):
            if not self._overwrite and not (self._resume and (self._last or self.earlier)):
                raise ExistsError(f"{self.storage} exists; pass overwrite=True (--overwrite) to replace it")
        elif self._children and not self._last:
            strangers = [name for name in self._children if not WRITE_FOLDER.fullmatch(name)]
            if strangers or not self._overwrite:
                raise ExistsError(
                    f"{self.storage} exists and is not a store, so it is not replaced; choose another place"
                )

    @contextlib.contextmanager
    def writing(self, source: str, settings: str) -> Iterator[tuple[str, bool, Callable[[Manifest], None]]]:
        """Hold the store. Gives the folder to fill, whether it may hold finished work, and the commit.

        `source` and `settings` are fingerprints; a resumed write must have those of the stopped one.
        """
        storage, last = self.storage, self._last
        resumed = last if self._resume and last is not None and last.folder else None
        if resumed and (resumed.source, resumed.settings) != (source, settings):
            raise _changed(storage, resumed.source != source)
        number = max(_numbers(self._children, CLAIM, WRITE_FOLDER), default=0) + 1
        folder = resumed.folder if resumed and WRITE_FOLDER.fullmatch(resumed.folder) else f"w{number}"
        me = psutil.Process()
        claim = _Claim(
            folder, source, settings, socket.gethostname(), me.pid, me.create_time(), uuid.uuid4().hex
        )
        if not storage.create(_claim_key(number), json_bytes(asdict(claim))):
            raise ExistsError(f"another writer has just claimed {storage}; wait for it to end")
        committed = False

        def commit(manifest: Manifest) -> None:
            nonlocal committed
            storage.put(f"{folder}/{METADATA}", group_metadata())
            self._require_held(number)
            storage.put(METADATA, manifest.to_bytes())
            committed = True
            storage.remove(f"{folder}/{NOTES}")
            self._tidy(manifest, number)

        try:
            self._require_held(number)
            if isinstance(storage, Folder):
                cluster.require_visible([os.path.join(storage.name, _claim_key(number))])
            yield folder, resumed is not None, commit
        except BaseException as error:
            if not committed:
                hopeless = isinstance(error, InputError | ExistsError) and resumed is None
                self._stop(number, claim, hopeless)
            raise

    def _require_held(self, number: int) -> None:
        if (
            max(_numbers(self.storage.children(), CLAIM), default=0) != number
            or self.storage.get(METADATA) != self._root
        ):
            raise ExistsError(f"another writer has taken over {self.storage}; nothing of this write is kept")

    def _stop(self, number: int, claim: _Claim, hopeless: bool) -> None:
        """Leave the work for `resume`, unless there is none or no second try could finish it."""
        storage, key = self.storage, _claim_key(number)
        with contextlib.suppress(DSketchError, OSError):
            if storage.get(key) is None:  # the writer that took over has tidied up
                return
            if storage.get(METADATA) != self._root or max(_numbers(storage.children(), CLAIM)) > number:
                storage.remove(key)  # the folder may be another writer's now
            elif hopeless or not storage.children(claim.folder):
                storage.remove(claim.folder)
                storage.remove(key)
                if isinstance(storage, Folder) and not self._children:
                    os.rmdir(storage.name)
            else:
                storage.put(key, json_bytes(asdict(replace(claim, host=""))))

    def _tidy(self, manifest: Manifest, number: int) -> None:
        """Remove what the new manifest does not use, but none of the user's own files in a store of ours."""
        kept = {METADATA, *manifest.folders}
        for name in self.storage.children():
            numbers = _numbers([name], CLAIM, WRITE_FOLDER)
            stale = numbers[0] <= number if numbers else self._foreign or name.endswith(".partial")
            if stale and name not in kept and name != _claim_key(number):
                self.storage.remove(name)
        self.storage.remove(_claim_key(number))
