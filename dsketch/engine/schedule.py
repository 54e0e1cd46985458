"""Run a reduction's graph on local threads or on the active client, with progress."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from dsketch.engine import cluster, memory
from dsketch.engine.progress import progress_bar
from dsketch.errors import ClusterError

_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Graph:
    tasks: HighLevelGraph
    root: Any
    leaves: dict[Any, int]  # key -> number of parts
    carries_data: bool
    hosts: frozenset[str] = frozenset()  # the workers that some task is tied to


class HostLost(Exception):
    """A worker that a task is tied to has left, so the graph would wait for ever."""


def execute(graph: Graph, footprint: memory.Footprint, label: str) -> Any:
    """The value of the graph's root."""
    client = cluster.active_client()
    with progress_bar(label, sum(graph.leaves.values())) as bar:
        if client is None:
            return _locally(graph, footprint, label, bar)
        return _on_cluster(graph, client, footprint, label, bar)


def _locally(graph: Graph, footprint: memory.Footprint, label: str, bar: Any) -> Any:
    wanted = dask.config.get("num_workers", None) or CPU_COUNT
    threads = memory.threads_that_fit(footprint, wanted, len(graph.leaves), label)

    def count(key: Any, *_: Any) -> None:
        bar.update(graph.leaves.get(key, 0))

    get = dask.base.get_scheduler() or dask.threaded.get
    callbacks = [*Callback.active, (None, None, None, count, None)]
    return get(graph.tasks, graph.root, num_workers=threads, callbacks=callbacks)


def _on_cluster(graph: Graph, client: Any, footprint: memory.Footprint, label: str, bar: Any) -> Any:
    from distributed import KilledWorker, as_completed
    from distributed.client import CancelledError

    memory.require_on_workers(footprint, cluster.checked_workers(client), len(graph.leaves), label)
    watched = [] if bar.disable else [key for key in graph.leaves if key != graph.root]
    with cluster.sending_data() if graph.carries_data else nullcontext():
        root, *leaves = client.get(graph.tasks, [graph.root, *watched], sync=False)
    try:
        finished, ended = as_completed(leaves, loop=client.loop), cluster.ending(root)
        while not (ended.wait(_POLL_SECONDS) or root.done()):
            for leaf in finished.next_batch(block=False):
                bar.update(graph.leaves[leaf.key])
                leaf.release()  # or the cluster would keep every sketch to the end
            if graph.hosts and not graph.hosts <= cluster.present_workers(client).keys():
                raise HostLost
        result = root.result()
        # Of workers that joined meanwhile: to one that cannot see it, a Zarr array may look empty.
        cluster.checked_workers(client, wait=False)
        bar.update(bar.total - bar.n)
        return result
    except KilledWorker as error:
        raise ClusterError(
            f"{label}: workers keep dying on one task; check their logs, their memory, "
            "and that those which joined late have dsketch"
        ) from error
    except CancelledError as error:
        raise ClusterError(
            f"{label}: the cluster lost an input that it cannot compute again, or has closed ({error})"
        ) from error
    except (ImportError, AttributeError, OSError):
        if root.status == "error":  # a worker that joined meanwhile may be the cause
            cluster.checked_workers(client, wait=False)
        raise
    finally:
        for future in (root, *leaves):
            future.release()
