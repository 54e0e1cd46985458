"""Choose each axis's basis, by coding a sample of the core with every candidate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsketch.codec import learned
from dsketch.codec.bases import LONGEST, AxisTransform, Kind
from dsketch.codec.curve import Curve
from dsketch.codec.levels import write_levels
from dsketch.codec.model import cropped, forward
from dsketch.codec.tables import PRICE
from dsketch.codec.wire import Writer

_RUN = 8  # a sample keeps runs of neighbours, since the coder draws on them


@dataclass(frozen=True)
class Choice:
    """The basis of one axis. A learned one is learned again in each tile, with these settings."""

    kind: Kind
    levelled: bool = False
    care: float = 0.25


def first_guess(shape: Sequence[int]) -> tuple[Choice, ...]:
    return tuple(Choice(Kind.WAVELET if n > 1 else Kind.NONE) for n in shape)


def transformed(
    x: np.ndarray, choices: Sequence[Choice], step: float, sweeps: int = 1
) -> tuple[np.ndarray, list[AxisTransform]]:
    """The core of `x` and its bases. Each is learned on the core that the others give."""
    kinds = [choice.kind if n > 1 else Kind.NONE for choice, n in zip(choices, x.shape, strict=True)]
    axes = [axis for axis, kind in enumerate(kinds) if kind == Kind.LEARNED and x.shape[axis] <= LONGEST]
    transforms = [
        AxisTransform(
            Kind.NONE if axis in axes else Kind.DCT if kind == Kind.LEARNED else kind, x.shape[axis]
        )
        for axis, kind in enumerate(kinds)
    ]
    core = forward(x, transforms)
    for axis in axes * (sweeps if len(axes) > 1 else 1):
        core = transforms[axis].inverse(core, axis)
        directions = learned.Directions.of(core, axis, step, choices[axis].levelled)
        transforms[axis] = directions.basis(choices[axis].care)
        core = transforms[axis].forward(core, axis)
    return core, transforms


def _sample(core: np.ndarray, box: Sequence[int], whole: int | None, cells: int) -> np.ndarray:
    """About `cells` cells of the corner `box`: evenly spread runs along every axis but `whole`."""
    sides = [core.shape[axis] if axis == whole else max(n, 1) for axis, n in enumerate(box)]
    kept = list(sides)
    while math.prod(kept) > cells:
        axis = max((a for a in range(core.ndim) if a != whole), key=kept.__getitem__, default=None)
        if axis is None or kept[axis] == 1:
            return core[(slice(None),) * core.ndim][tuple(slice(0, k) for k in kept)]
        kept[axis] = kept[axis] * 3 // 4
    for axis, (side, count) in enumerate(zip(sides, kept, strict=True)):
        run = min(_RUN, count)
        firsts = np.linspace(0, side - run, count // run + (count > run), endpoint=count > run).astype(int)
        indices = np.arange(side) if count == side else np.unique(firsts[:, None] + np.arange(run))
        core = core.take(indices, axis)
    return core


def _coded_cost(sample: np.ndarray, step: float, parents: list[np.ndarray | None]) -> float:
    """The bytes of `sample`, plus its error at the price of bits."""
    out, kept = Writer(), cropped(sample, step)
    levels, _ = write_levels(out, kept, step=step, parents=parents)
    misses = np.multiply(sample, 1 / step, dtype=np.float64)
    misses[tuple(map(slice, kept.shape))] -= levels
    return len(out.data) + float(np.vdot(misses, misses)) / PRICE / 8


def _rough_cost(sample: np.ndarray, step: float) -> float:
    curve = Curve.of(sample)
    return curve.bytes(step) + curve.squared_error(step) / step**2 / PRICE / 8


@dataclass(frozen=True, eq=False)
class _State:
    choices: tuple[Choice, ...]
    transforms: tuple[AxisTransform, ...]
    core: np.ndarray


class _Search:
    def __init__(self, thorough: bool) -> None:
        self.thorough = thorough
        self.cells = 1 << 18 if thorough else 1 << 16

    def cost(self, state: _State, step: float) -> float:
        sample = _sample(state.core, cropped(state.core, step).shape, None, 4 * self.cells)
        whole = [
            t.parents() if t.n == n else None for t, n in zip(state.transforms, sample.shape, strict=True)
        ]
        coded = _coded_cost(sample, step, whole) * _rough_cost(state.core, step) / _rough_cost(sample, step)
        return coded + sum(len(transform.stored) for transform in state.transforms)

    def improve(self, state: _State, axis: int, step: float) -> _State:
        """`state` with the best basis along `axis`."""
        n, current = state.core.shape[axis], state.transforms[axis]
        box = cropped(state.core, step).shape
        sample = _sample(state.core, box, axis, self.cells)
        busy = state.core[tuple(slice(None if a == axis else max(b, 1)) for a, b in enumerate(box))]
        share = (_rough_cost(sample, step) + 1) / (_rough_cost(busy, step) + 1)
        sample = current.inverse(sample, axis)
        costs: dict[Choice, tuple[float, AxisTransform]] = {}

        def attempt(choice: Choice, transform: AxisTransform) -> None:
            parents = [transform.parents() if a == axis else None for a in range(sample.ndim)]
            coded = _coded_cost(transform.forward(sample, axis), step, parents)
            costs[choice] = coded + share * len(transform.stored), transform

        def best() -> Choice:
            return min(costs, key=lambda choice: costs[choice][0])

        # The rough cost misses what contexts gain, so it only rules out the hopeless.
        fixed = [
            AxisTransform(kind, n) for kind in Kind if kind != Kind.LEARNED and (n >= 16 or kind <= Kind.DCT)
        ]
        rough = {t: _rough_cost(t.forward(sample, axis), step) for t in fixed}
        for transform in sorted(fixed, key=rough.__getitem__)[: len(fixed) if self.thorough else 3]:
            if rough[transform] <= 1.3 * min(rough.values()):
                attempt(Choice(transform.kind), transform)
        if n <= LONGEST:
            values = current.inverse(busy, axis) if self.thorough or share > 0.25 else sample
            directions = {
                levelled: learned.Directions.of(values, axis, step, levelled) for levelled in (False, True)
            }
            for levelled, found in directions.items():
                attempt(Choice(Kind.LEARNED, levelled), found.basis(Choice.care))
            for factor in (0.25, 4.0):
                tried = best()
                while tried.kind == Kind.LEARNED and best() == tried and 1e-3 < tried.care < 50:
                    tried = replace(tried, care=tried.care * factor)
                    if tried in costs:
                        break
                    attempt(tried, directions[tried.levelled].basis(tried.care))
        choice = best()
        if choice == state.choices[axis] and choice.kind != Kind.LEARNED:
            return state
        transform = costs[choice][1]
        return _State(
            (*state.choices[:axis], choice, *state.choices[axis + 1 :]),
            (*state.transforms[:axis], transform, *state.transforms[axis + 1 :]),
            transform.forward(current.inverse(state.core, axis), axis),
        )

    def descend(self, state: _State, step_for: Callable[[np.ndarray], float]) -> _State:
        axes = [axis for axis, n in enumerate(state.core.shape) if n > 1]
        settled = 0  # axes in a row that kept their kind of basis
        for axis in axes * (2 if self.thorough else 1):
            before = state.choices[axis].kind
            state = self.improve(state, axis, step_for(state.core))
            settled = settled + 1 if state.choices[axis].kind == before else 1
            if settled == len(axes):
                break
        return state


def choose_bases(
    x: np.ndarray, step_for: Callable[[np.ndarray], float], thorough: bool
) -> tuple[Choice, ...]:
    """The best bases found for `x`; `step_for(core)` is the step that would meet the goal.

    One axis changes at a time. That can get stuck where learned bases pay only together, so the descent
    starts both from wavelets and from learned bases.
    """
    search, starts, step = _Search(thorough), [], 1.0
    all_learned = tuple(Choice(Kind.LEARNED if 1 < n <= LONGEST else Kind.DCT) for n in x.shape)
    for choices in (first_guess(x.shape), all_learned):
        core, transforms = transformed(x, choices, step)
        starts.append(_State(choices, tuple(transforms), core))
        step = step_for(starts[0].core)
    costs = [search.cost(start, step) for start in starts]
    margin = 1.1 if thorough else 1.0
    ends = [
        search.descend(s, step_for)
        for s, cost in zip(starts, costs, strict=True)
        if cost <= margin * min(costs)
    ]
    step = step_for(ends[0].core)
    return (ends[0] if len(ends) == 1 else min(ends, key=lambda end: search.cost(end, step))).choices
