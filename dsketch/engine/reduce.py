"""The one reduction: sketch each part where it lies, merge the sketches, finish on the client."""

import math
import uuid
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, SupportsIndex, TypeVar

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dsketch._version import __version__
from dsketch.engine import blas, grid, memory, placement, relay
from dsketch.engine.cluster import Boxed, is_future, is_remote
from dsketch.engine.memory import FAN_IN, Footprint
from dsketch.engine.parts import LazyParts, Part
from dsketch.engine.schedule import Graph, execute, execute_in_place
from dsketch.engine.sharing import current_share
from dsketch.engine.switch import Switch, check_running, inside_task
from dsketch.engine.transport import reduce_aligned
from dsketch.errors import ClusterError, InputError

T = TypeVar("T")

_FEWEST_TASKS = 8  # however large the sketches are, so that a few cores have work
_SHORT_JOB_TASKS = 64  # up to this many parts have a task each, which balances the load best
_LONGEST_USUAL_RUN = 16  # parts; a task then lasts seconds, and the scheduler's millisecond is lost in it
_MOST_TASKS = 20_000  # a scheduler takes some seconds to receive this many
# Lists are kept whole anyway. An early merge would only take the place of a worker's next task.
_LISTS_AT_ONCE = 32
_FIRST_KEY = 9_999_999
_DATA_PER_SKETCH = 100  # bytes read for each byte of sketch that a task sends


def reduce(
    parts: Sequence[Any],
    sketch: Callable[[Any], Any],
    merge: Callable[[Any, Any], Any],
    finish: Callable[[Any], Any] | None = None,
    *,
    label: str,
    footprint: Footprint | None = None,
    absorb: Callable[[Any, Any], Any] | None = None,
    send: Callable[[Any], Any] | None = None,
) -> Any:
    """Make one pass over `parts`, on the active client or else on local threads.

    Sketches are merged left to right in a tree that depends on the parts and the footprint alone, so
    the result is the same on any scheduler and after any retry. Dask may run a task twice: `sketch`
    and `merge` must not change their arguments. A part that lies on a worker is sketched there. Inside a
    task, the calling thread does all the work, since waiting for other tasks could leave none to run them.

    Parameters
    ----------
    parts : `Part`s; anything else is wrapped by `Part.of`.
    sketch : data of one part -> sketch. What it closes over travels once to each worker.
    merge : two sketches, the earlier first -> sketch. Must be associative.
    finish : the last sketch -> the result.
    label : names the pass in progress bars and errors.
    footprint : memory needs, checked before anything runs.
    absorb : (sketch, data) -> sketch, in place of `merge(sketch, sketch(data))` within one task. The
        task owns that sketch, so `absorb` may change it in place.
    send : a task's last sketch -> what leaves the task, and so what `merge` gets. It needs `absorb`.
    """
    if len(parts) == 0:
        raise InputError(f"{label}: the input is empty")
    footprint = footprint or Footprint()
    if not isinstance(parts, LazyParts):
        parts = [Part.of(part) for part in parts]
    runs, nested = _runs(parts, footprint), inside_task()
    job = _Job(label, sketch, merge, absorb, send, len(runs) == 1 and not nested and not current_share())
    result, messages = (_in_this_thread if nested else _scheduled)(parts, runs, job, footprint)
    relay.deliver(messages)
    return result if finish is None else finish(result)


def gather(
    parts: Sequence[Any], function: Callable[[Any], T], *, label: str, footprint: Footprint | None = None
) -> list[T]:
    """Return `function` of each part's data (of each piece, for a streamed part), in order."""
    if len(parts) == 0:
        return []
    return reduce(parts, partial(_listed, function), list.__add__, label=label, footprint=footprint)


def _listed(function: Callable[[Any], T], data: Any) -> list[T]:
    return [function(data)]


def _remote(parts: Sequence[Part], label: str) -> list[Any]:
    held = [] if isinstance(parts, LazyParts) else [part for part in parts if is_remote(part.held)]
    for part in held:
        if is_future(part.held) and part.held.status == "cancelled":
            raise ClusterError(f"{label}: the Future of {part.name} was cancelled or lost; submit it again")
    return [part.held for part in held]


def _runs(parts: Sequence[Part], footprint: Footprint) -> list[range]:
    """List the parts of each task. A run keeps the graph small and the sketches under 1% of the data."""
    count = len(parts)
    if not isinstance(parts, LazyParts) and any(part.load is None for part in parts):
        length = 1  # a task would hold all its parts at once, and pull them from other workers
    else:
        frugal = math.ceil(_DATA_PER_SKETCH * footprint.sketch / footprint.part) if footprint.part else 1
        usual = min(_LONGEST_USUAL_RUN, count // _SHORT_JOB_TASKS)
        length = max(1, usual, min(frugal, count // _FEWEST_TASKS), math.ceil(count / _MOST_TASKS))
    return [range(first, min(first + length, count)) for first in range(0, count, length)]


@dataclass(frozen=True)
class _Job:
    """What every task of a pass does. `alone` lets BLAS use all cores, since there is only one task."""

    label: str
    sketch: Callable[[Any], Any]
    merge: Callable[[Any, Any], Any]
    absorb: Callable[[Any, Any], Any] | None
    send: Callable[[Any], Any] | None
    alone: bool
    client: "_ClientState | None" = None  # None for a pass that runs in place

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return reduce_aligned(type(self), tuple(vars(self).values()), protocol)


@dataclass(frozen=True)
class _ClientState:
    """What a task must know of the process that started its pass."""

    switch: Switch
    version: str
    block_bytes: int = field(default_factory=grid.block_bytes)
    listener: relay.Listener = field(default_factory=relay.Listener.here)


class _Partial(NamedTuple):
    """The result of a task: its sketch, and what it has to tell."""

    sketch: Any  # None from a stream without pieces
    messages: tuple[relay.Message, ...] = ()

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return reduce_aligned(_Partial, tuple(self), protocol)


def _scheduled(parts: Sequence[Part], runs: list[range], job: _Job, footprint: Footprint) -> _Partial:
    switch = Switch(footprint.peak(1, 1))
    job = replace(job, client=_ClientState(switch, __version__))
    try:
        return placement.in_place(
            _remote(parts, job.label),
            lambda ties: execute(_graph(parts, runs, job, ties), footprint, job.label),
        )
    finally:
        switch.turn_off()


def _in_this_thread(parts: Sequence[Part], runs: list[range], job: _Job, footprint: Footprint) -> _Partial:
    """Do the pass in this thread, with the same tree of merges as its graph has."""
    memory.require(footprint.peak(1, len(runs)), job.label, footprint.advice)
    if not isinstance(parts, LazyParts) and any(is_remote(part.held) for part in parts):
        return execute_in_place(_graph(parts, runs, job, {}))
    return _merged(parts, runs, job)


def _merged(parts: Sequence[Part], runs: list[range], job: _Job) -> _Partial:
    if len(runs) == 1:
        return _sketch_run(job, parts[runs[0].start : runs[0].stop])
    span = 1
    while span * FAN_IN < len(runs):
        span *= FAN_IN
    branches = (runs[first : first + span] for first in range(0, len(runs), span))
    return _merge(job.merge, *(_merged(parts, branch, job) for branch in branches))


def _sketch_run(job: _Job, parts: Sequence[Part]) -> _Partial:
    if (client := job.client) is None:
        return _fold(job, parts)
    if client.version != __version__:  # a worker that joined after the start was not checked
        raise ClusterError(
            f"{job.label}: a worker has dsketch {__version__}; install the client's {client.version} there"
        )
    with (
        client.switch.running(),
        grid.using_block_bytes(client.block_bytes),
        relay.collecting(client.listener) as messages,
    ):
        return _fold(job, parts)._replace(messages=tuple(messages))


def _fold(job: _Job, parts: Sequence[Part]) -> _Partial:
    state = None
    with nullcontext() if job.alone else blas.single_threaded():
        for part in parts:
            check_running()
            for data in part.pieces():
                check_running()
                if state is None:
                    state = job.sketch(data)
                elif job.absorb is not None:
                    state = job.absorb(state, data)
                else:
                    state = job.merge(state, job.sketch(data))
                del data  # or it would stay while the next part is read
    return _Partial(state if state is None or job.send is None else job.send(state))


def _sketch_items(items: Sequence[Any], job: _Job, make: Callable[[Any], Part]) -> _Partial:
    return _sketch_run(job, LazyParts(items, make))


def _sketch_held(job: _Job, part: Part, held: Any) -> _Partial:
    return _sketch_run(job, [replace(part, held=held)])


def _merge(merge: Callable[[Any, Any], Any], *partials: _Partial) -> _Partial:
    state = None
    with blas.single_threaded():
        for other, _ in partials:
            if other is not None:
                state = other if state is None else merge(state, other)
    return _Partial(state, tuple(message for found in partials for message in found.messages))


def _graph(parts: Sequence[Part], runs: list[range], job: _Job, places: placement.Ties) -> Graph:
    """Build the tasks of a pass. `places` has the workers of the parts' Futures and of their own tasks."""
    token = uuid.uuid4().hex
    tasks: dict[Any, Any] = {}

    def add(key: Any, *call: Any) -> TaskRef:
        tasks[key] = Task(key, *call)
        return TaskRef(key)

    shared_job = add(f"dsketch-plan-{token}", Boxed.open, Boxed(job))
    if isinstance(parts, LazyParts):
        make = add(f"dsketch-source-{token}", Boxed.open, Boxed(parts.make))
    upstream: dict[int, Any] = {}
    level, carries_data, tied = [], False, dict(places)
    for number, run in enumerate(runs):
        # Dask starts equal tasks in the falling order of their keys as text, and callers put short ones last.
        key = (f"dsketch-sketch-{token}", _FIRST_KEY - number)
        if isinstance(parts, LazyParts):
            own = parts[run.start : run.stop].items
            level.append(add(key, partial(_sketch_items, own), shared_job, make))
        elif (part := parts[run.start]).load is not None:
            level.append(add(key, partial(_sketch_run, parts=[parts[i] for i in run]), shared_job))
        elif is_remote(part.held):
            if isinstance(part.held, Delayed):
                upstream[id(part.held.dask)] = part.held
            if part.held.key in places:
                tied[key] = places[part.held.key]
            level.append(add(key, _sketch_held, shared_job, replace(part, held=None), TaskRef(part.held.key)))
        else:
            carries_data = True
            level.append(add(key, partial(_sketch_run, parts=[part]), shared_job))
    leaves = {leaf.key: len(run) for leaf, run in zip(level, runs, strict=True)}
    combine = partial(_merge, job.merge)
    fan_in = _LISTS_AT_ONCE if job.merge is list.__add__ else FAN_IN
    while len(level) > 1:
        groups = [level[first : first + fan_in] for first in range(0, len(level), fan_in)]
        level = [add((f"dsketch-merge-{token}", len(tasks)), combine, *group) for group in groups]
    layers = HighLevelGraph.from_collections(f"dsketch-{token}", tasks, list(upstream.values()))
    layers = placement.restricted(layers, tied)
    return Graph(layers, level[0].key, leaves, carries_data, frozenset().union(*tied.values()))
