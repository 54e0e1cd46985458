"""Linear programs with very many constraints: HiGHS on the coreset, then on the worst violators."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog, nnls

from dsketch.engine.arguments import positive
from dsketch.engine.display import Summarised
from dsketch.errors import AccuracyWarning, InputError
from dsketch.geometry.batch import Batch
from dsketch.geometry.cover import Cover
from dsketch.geometry.frame import rounding
from dsketch.geometry.passes import Column, Reading, checked, report, rereadable, vectors
from dsketch.geometry.rounds import in_rounds
from dsketch.geometry.span import Span
from dsketch.sources.tables import NumericPiece

_MOST_ROUNDS = 100
_HIGHS = {"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Summarised):
    """A feasible point of a linear program, and a bracket on the optimum.

    Attributes
    ----------
    x : satisfies every constraint.
    value : the objective at `x`; the optimum is at least this.
    upper : the optimum is at most this.
    indices : the constraints that prove `upper`.
    rounds : passes over the constraints.
    """

    x: np.ndarray
    value: float
    upper: float
    indices: np.ndarray
    rounds: int

    def _summary(self) -> dict[str, object]:
        return {"value": self.value, "upper": self.upper, "rounds": self.rounds}


def linear_program(
    objective: Any,
    constraints: Any,
    *,
    eps: float = 1e-7,
    symmetric: bool = True,
    limits: Column | None = None,
    **reading: Unpack[Reading],
) -> Solution:
    """Maximise <objective, x> subject to |A x| <= 1, to within 1 + eps of the optimum.

    It starts from the coreset. Each round solves on the rows in hand and adds the worst violators.
    For data that can be read only once, use `Coreset.linear_program`.

    Parameters
    ----------
    objective : d numbers.
    constraints, **reading : the rows of A, as for `coreset`, but not an iterator.
    eps : the gap allowed. If rounding forbids it, a warning gives the gap that was reached.
    symmetric : False for the one-sided constraints A x <= 1.
    limits : a column of `constraints` that holds each row's own positive limit, in place of 1.
    """
    eps, rows = positive("eps", eps), rereadable(constraints, reading, "Coreset.linear_program")
    step, width = None, rows.width
    if limits is not None:
        name = rows.table.names[rows.table.position(limits)]
        if name not in rows.names or width == 1:
            raise InputError(f'the columns that are read must hold "{name}", for the limits, and one more')
        step, width = partial(_divided, rows.names.index(name)), width - 1
    goal = _objective(objective, width)
    cover = in_rounds(rows, Cover.empty(width, True), step=step)
    report(rows.notes)
    span, held = Span.of(cover), cover.kept
    for _ in range(_MOST_ROUNDS):
        x, upper, binding = _relaxed(goal, held, span, symmetric)
        scorer = partial(_loads, x, symmetric) if upper < math.inf else partial(_blocks, x)
        (pool,) = rows.worst([scorer], max(256, 12 * width), label="linear program", step=step)
        fresh = pool.scores[~pool.batch.among(held)].max(initial=-np.inf)
        held += pool.batch.without(held)
        if upper == math.inf:
            if fresh <= 0:
                raise _unbounded(x)
            continue
        near = np.abs(pool.batch.rows).max(axis=0)
        x = x / max(1.0, pool.top + float(rounding(near, x)))
        result = _solution(goal, x, upper, binding, rows.rounds)
        if result.upper <= (1 + eps) * result.value:
            return result
        if fresh <= 1:
            break
    if upper == math.inf:
        raise _unbounded(x)
    warnings.warn(
        f"the optimum is between {result.value:.12g} and {result.upper:.12g}, which is wider than "
        f"1 + {eps:g}: float64 cannot resolve these constraints more finely",
        AccuracyWarning,
        stacklevel=2,
    )
    return result


def from_cover(objective: Any, cover: Cover, rounds: int) -> Solution:
    """Solve on the kept rows, and scale down by the bracket on |A x|, which is at most the distortion."""
    goal = _objective(objective, cover.width)
    x, upper, binding = _relaxed(goal, cover.kept, Span.of(cover), True)
    least, greatest = cover.extremes(x[None])
    return _solution(goal, x / max(1.0, -least[0], greatest[0]), upper, binding, rounds)


def _objective(objective: Any, width: int) -> np.ndarray:
    goal, _ = vectors("objective", objective, width)
    if len(goal) != 1:
        raise InputError(f"objective must be one vector of {width} numbers, not {len(goal)} of them")
    return goal[0]


def _solution(goal: np.ndarray, x: np.ndarray, upper: float, binding: np.ndarray, rounds: int) -> Solution:
    value = float(goal @ x)
    return Solution(x, value, max(upper, value), binding, rounds)


def _relaxed(
    goal: np.ndarray, held: Batch, span: Span, symmetric: bool
) -> tuple[np.ndarray, float, np.ndarray]:
    """The optimum under `held` alone: x, its value and the binding rows; or a ray, with an infinite value.

    HiGHS sees whitened rows, so that its absolute tolerances mean the same for any data.
    """
    if not goal.any():
        return np.zeros(len(goal)), 0.0, held.indices[:0]
    size = np.abs(goal).max()
    cost, across = goal / size @ span.forward, goal / size @ span.normals
    length = float(np.hypot.reduce(cost, initial=0.0))
    if np.abs(across).max(initial=0.0) > length:  # so no multiple of a sum of rows is the objective
        raise _unbounded(span.normals @ (across / np.abs(across).max()))
    cost, matrix = cost / length, held.rows @ span.forward
    matrix = np.vstack([matrix, -matrix]) if symmetric else matrix
    # The dual has a basis of d rows however many constraints there are, and its multipliers are x.
    solve = partial(linprog, np.ones(len(matrix)), A_eq=matrix.T, method="highs-ds", options=_HIGHS)
    dual = solve(b_eq=cost)
    if dual.status != 0 and not symmetric:
        # An objective on a face of the rows' cone can leave it by the rounding of the whitening alone.
        weights, gap = nnls(matrix.T, cost, maxiter=30 * len(matrix))
        magnitudes = np.abs(goal) / size / length + weights @ np.abs(held.rows)
        if gap <= np.linalg.norm(rounding(magnitudes, span.forward.T)):
            dual = solve(b_eq=weights @ matrix)
    if dual.status != 0:
        ray = linprog(-cost, matrix, np.zeros(len(matrix)), bounds=(-1, 1), method="highs-ds", options=_HIGHS)
        if symmetric or ray.status != 0 or ray.fun >= 0:
            raise InputError(f"HiGHS failed on these constraints ({dual.message}); check their scaling")
        return span.forward @ ray.x, math.inf, held.indices[:0]
    prices = np.where(dual.x > 1e-11 * dual.fun, dual.x, 0.0)
    point = _shortest(matrix, prices > 0, dual.eqlin.marginals)
    upper = prices.sum() + np.linalg.norm(cost - prices @ matrix) * np.linalg.norm(dual.eqlin.marginals)
    x, binding = span.forward @ point, np.flatnonzero(prices) % len(held)
    noise = rounding(np.abs(goal) + size * length * prices[prices > 0] @ np.abs(held.rows[binding]), x)
    return x, float(size * length * upper + noise), np.unique(held.indices[binding])


def _shortest(matrix: np.ndarray, binding: np.ndarray, vertex: np.ndarray) -> np.ndarray:
    """The shortest optimal point. If a whole face is optimal, rounds would wander among its vertices."""
    free = null_space(matrix[binding])
    if not free.size:
        return vertex
    nearest = vertex - free @ (free.T @ vertex)
    # min |z| subject to G z <= h is one non-negative least-squares problem (Lawson and Hanson).
    system = np.vstack([(matrix[~binding] @ free).T, 1 + 1e-12 - matrix[~binding] @ nearest])
    target = np.r_[np.zeros(free.shape[1]), -1.0]
    residual = system @ nnls(system, target, maxiter=30 * len(matrix))[0] - target if system.size else -target
    point = nearest - free @ residual[:-1] / max(residual[-1], 1e-300)
    return point if (matrix @ point).max() <= 1 + 1e-9 else vertex


def _unbounded(ray: np.ndarray) -> InputError:
    shown = np.array2string(ray / np.abs(ray).max() + 0.0, precision=3, threshold=8, max_line_width=200)
    return InputError(
        f"the linear program is unbounded along x = {shown}, as far as float64 can tell; "
        "add a constraint that limits it"
    )


def _loads(x: np.ndarray, symmetric: bool, rows: np.ndarray) -> np.ndarray:
    return np.abs(rows @ x) if symmetric else rows @ x


def _blocks(ray: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Positive for the rows that stop a ray, beyond rounding."""
    return rows @ ray - rounding(np.abs(rows), ray)


def _divided(column: int, piece: NumericPiece) -> NumericPiece:
    limits = checked(piece).rows[:, column]
    if (limits <= 0).any():
        row = int(np.argmax(limits <= 0))
        raise InputError(
            f"{piece.place(row)} has the limit {limits[row]:g}, and limits must be above 0; "
            "shift x so that 0 is strictly feasible"
        )
    names = piece.names[:column] + piece.names[column + 1 :]
    with np.errstate(over="ignore"):
        return replace(piece, values=np.delete(piece.values, column, axis=1) / limits[:, None], names=names)
