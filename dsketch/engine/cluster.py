"""The active Dask client: finding it, starting one, and checking that its workers can do the job."""

import sys
import warnings
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask
from dask.delayed import Delayed

from dsketch._version import __version__
from dsketch.engine.parts import LazyParts, Part
from dsketch.engine.paths import is_url, redact
from dsketch.errors import ClusterError

_checked: "weakref.WeakKeyDictionary[Any, set[str]]" = weakref.WeakKeyDictionary()


def active_client() -> Any:
    """The `distributed.Client` that Dask would use, or None."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def is_future(value: Any) -> bool:
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Future)


def is_remote(value: Any) -> bool:
    """Whether `value` stands for data that a scheduler holds or will compute."""
    return isinstance(value, Delayed) or is_future(value)


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Run on the scheduler at an address or in a scheduler file, or else on `workers` local threads."""
    if scheduler is None:
        with dask.config.set({"num_workers": workers} if workers else {}):
            yield
        return
    from distributed import Client

    where = {"scheduler_file" if scheduler.endswith(".json") else "address": scheduler}
    try:
        client = Client(**where)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise ClusterError(redact(f"cannot reach the scheduler at {scheduler}: {error}")) from error
    with client:
        if workers:
            client.wait_for_workers(workers)
        yield


def checked_workers(client: Any) -> dict[str, Any]:
    """The scheduler's description of its workers, once all are known to have this version of dsketch."""

    def version() -> str | None:  # nested, so that it travels by value to a process without dsketch
        try:
            return __import__("dsketch").__version__
        except (ImportError, AttributeError):
            return None

    workers = client.scheduler_info(n_workers=-1)["workers"]
    found = {} if client in _checked else {"the scheduler": client.run_on_scheduler(version)}
    if not set(workers) <= _checked.get(client, set()):
        found |= {f"worker {name}": answer for name, answer in _ask(client, version).items()}
    for who, theirs in found.items():
        if theirs != __version__:
            problem = "does not have dsketch" if theirs is None else f"has dsketch {theirs}"
            raise ClusterError(f"{who} {problem}; install dsketch {__version__} there, as on this client")
    _checked[client] = set(workers)
    return workers


def require_visible(paths: Iterable[str]) -> None:
    """Refuse to start if a worker of the active client cannot see one of the local `paths`."""
    client, local = active_client(), [path for path in paths if not is_url(path)]
    if client is None or not local:
        return

    def first_missing() -> str | None:
        import os

        return next((path for path in local if not os.path.exists(path)), None)

    for worker, path in _ask(client, first_missing).items():
        if path is not None:
            raise ClusterError(
                f"worker {worker} cannot see {path}; use a file system that all workers share, or a URL"
            )


def _ask(client: Any, question: Any) -> dict[str, Any]:
    """Each worker's answer. One that dies meanwhile is the scheduler's business, and is left out."""
    return client.run(question, on_error="ignore")


@contextmanager
def sending_data() -> Iterator[None]:
    """Silence Dask's warning on large graphs while in-memory input is sent on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        yield


class Boxed:
    """Hides a value from Dask, which would otherwise search lists, tuples and dataclasses for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def pin(parts: Sequence[Any]) -> Sequence[Part]:
    """Send in-memory parts to the cluster once, ahead of several passes. They stay while the result does.

    They go as tasks and are not scattered, so the scheduler can make them again when a worker dies.
    """
    if isinstance(parts, LazyParts):
        return parts
    client, pinned = active_client(), []
    with sending_data():
        for part in map(Part.of, parts):
            if client is not None and part.load is None and not is_remote(part.held):
                part = replace(part, held=client.submit(Boxed.open, Boxed(part.held), pure=False))
            pinned.append(part)
    return pinned
