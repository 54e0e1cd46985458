"""Models as the JSON values and arrays of an archive."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from dsketch.density.bases import BASES
from dsketch.density.fitting import Fit
from dsketch.density.maps import MAPS, Map
from dsketch.density.moments import Moments, Projector, Sketcher
from dsketch.density.probes import DEGREES, Probes, Step
from dsketch.density.queries import Columns
from dsketch.density.settings import LARGEST_SIZE, Settings
from dsketch.density.transform import Transform
from dsketch.engine.arguments import choice, fraction, real_number, whole_number

Meta = dict[str, Any]
Arrays = dict[str, np.ndarray]


def listed(prefix: str, arrays: Any) -> Arrays:
    return {f"{prefix}/{k}": array for k, array in enumerate(arrays)}


def unlisted(prefix: str, arrays: Arrays, count: int) -> tuple[np.ndarray, ...]:
    found = tuple(arrays[f"{prefix}/{k}"] for k in range(count))
    if not all(np.isfinite(array).all() for array in found):
        raise ValueError(f"{prefix} has values that are not finite")
    return found


def pack_options(options: Mapping[str, Any], columns: Columns) -> Meta:
    plain = {name: list(value) if isinstance(value, range) else value for name, value in options.items()}
    return {"options": plain, "columns": asdict(columns)}


def unpack_columns(meta: Meta, count: int) -> Columns:
    saved = meta["columns"]
    if not len(saved["names"]) == len(saved["positions"]) == count:
        raise ValueError("its columns do not fit its transform")
    return Columns(tuple(saved["names"]), saved["named"], tuple(saved["positions"]), saved["width"])


def pack_transform(change: Transform) -> tuple[Meta, Arrays]:
    meta: Meta = {"transform": change.name, "order": change.order.tolist()}
    arrays = {} if change.mixing is None else {"mixing": change.mixing}
    for side, maps in (("inner", change.inner), ("outer", change.outer)):
        meta[side] = [type(each).__name__.lower() for each in maps]
        arrays |= listed(side, (each.numbers for each in maps))
    return meta, arrays


def unpack_transform(meta: Meta, arrays: Arrays) -> Transform:
    def maps(side: str) -> tuple[Map, ...]:
        numbers = unlisted(side, arrays, len(meta[side]))
        return tuple(MAPS[kind](each) for kind, each in zip(meta[side], numbers, strict=True))

    change = Transform(
        meta["transform"], np.array(meta["order"]), maps("inner"), maps("outer"), arrays.get("mixing")
    )
    if sorted(meta["order"]) != list(range(len(change.inner))):
        raise ValueError("its order of columns is no permutation")
    if change.mixing is not None and (change.mixing.shape != (len(change.outer),) * 2 or not change.outer):
        raise ValueError("its whitening is misshapen")
    change.forward(np.zeros((1, len(change.order))))  # fails on misshapen maps
    return change


def pack_plan(plan: Sketcher | Projector) -> tuple[Meta, Arrays]:
    """Everything that moments are summed against. Two models merge if these are equal."""
    meta, arrays = pack_transform(plan.transform)
    meta["basis"] = plan.basis
    if isinstance(plan, Projector):
        return meta | {"core": "tucker"}, arrays | listed("factor", plan.factors)
    for side, steps in (("left", plan.probes.left), ("right", plan.probes.right)):
        arrays |= listed(f"{side}_pairs", (step.pairs for step in steps))
        arrays |= listed(f"{side}_weights", (step.weights for step in steps))
    return meta | {"core": "train", "sketch_sizes": list(plan.sizes)}, arrays


def _unpack_plan(meta: Meta, arrays: Arrays) -> Sketcher | Projector:
    change, basis = unpack_transform(meta, arrays), choice("basis", meta["basis"], BASES)
    count = len(change.order)
    if meta["core"] == "tucker":
        factors = unlisted("factor", arrays, count)
        if not all(np.allclose(factor.T @ factor, np.eye(factor.shape[1])) for factor in factors):
            raise ValueError("its factors are not orthonormal")
        return Projector(change, basis, factors)
    sides = [
        tuple(
            map(
                Step,
                unlisted(f"{side}_pairs", arrays, count - 1),
                unlisted(f"{side}_weights", arrays, count - 1),
            )
        )
        for side in ("left", "right")
    ]
    probes = Probes(*sides)
    probes.evaluate([np.ones((DEGREES, 1))] * count)  # fails on misshapen steps
    sizes = tuple(whole_number("a size", size, maximum=LARGEST_SIZE) for size in meta["sketch_sizes"])
    return Sketcher(change, basis, sizes, probes)


def pack_fit(fit: Fit) -> tuple[Meta, Arrays]:
    meta, arrays = pack_plan(fit.plan)
    settings = fit.settings
    meta |= {"sizes": settings.sizes, "ranks": settings.ranks, "train_rank": settings.train_rank}
    meta |= {"damping": fit.damping, "floor": fit.floor, "rows": fit.moments.count}
    return meta, arrays | listed("weight", [fit.moments.weight]) | listed("sums", fit.moments.sums)


def unpack_fit(meta: Meta, arrays: Arrays) -> Fit:
    plan = _unpack_plan(meta, arrays)
    sums, (weight,) = unlisted("sums", arrays, len(plan.shapes)), unlisted("weight", arrays, 1)
    if [each.shape for each in sums] != [(2, *shape) for shape in plan.shapes] or weight.shape != (2,):
        raise ValueError("its moments do not fit its bases")
    options = {
        "basis": plan.basis,
        "transformation": plan.transform.name,
        "domain": None,
        "core": meta["core"],
    }
    options |= {"basis_size": meta["sizes"], "rank": meta["ranks"], "train_rank": meta["train_rank"]}
    settings = Settings.of(options, meta["columns"]["names"])
    damping, floor = real_number("damping", meta["damping"]), fraction("floor", meta["floor"])
    return Fit(plan, Moments(weight, sums, int(meta["rows"])), settings, damping, floor)


def same_plan(a: Sketcher | Projector, b: Sketcher | Projector) -> bool:
    (meta, arrays), (other_meta, others) = pack_plan(a), pack_plan(b)
    return meta == other_meta and all(np.array_equal(array, others[name]) for name, array in arrays.items())
