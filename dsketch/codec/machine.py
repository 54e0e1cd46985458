"""What the inner loops need and Numba does not give: portable LLVM vector code, and no reference counts."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from dsketch.engine.jit import kernel, part

# For kernels that allocate nothing. Numba would otherwise count references to arrays on every symbol.
tight = kernel(_nrt=False)
# For parts of such kernels, which Python never calls. LLVM inlines them far sooner than Numba would.
tight_part = part(_nrt=False)
inlined = part(_nrt=False, forceinline=True)
fused = part(_nrt=False, fastmath={"contract"})  # a product and a sum may be rounded as one
intrinsic: Any = extending.intrinsic  # callers leave out an intrinsic's first parameter

_I1, _I8, _I16, _I32, _I64 = map(ir.IntType, (1, 8, 16, 32, 64))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, element: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), element.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


@intrinsic
def floor_log2(typing: Any, value: Any) -> Any:
    """Return the position of the highest set bit of a positive int64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(_I64(63), builder.ctlz(arguments[0], _I1(0)))

    return types.int64(types.int64), generate


@intrinsic
def high_product(typing: Any, first: Any, second: Any) -> Any:
    """Give the upper 64 bits of the product of two unsigned integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), _I64)

    return types.int64(types.uint64, types.uint64), generate


@intrinsic
def pick(typing: Any, condition: Any, first: Any, second: Any) -> Any:
    """Return `first if condition else second` on int64, with no branch to mispredict."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), generate


@intrinsic
def count_at_most(typing: Any, table: Any, offset: Any, limit: Any) -> Any:
    """Return how many of the 32 uint16 numbers from `offset` on are at most `limit`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(_I16, 32)
        numbers = builder.load(_pointer(context, builder, table, arguments[0], arguments[1], vector), align=2)
        one = builder.insert_element(vector(None), builder.trunc(arguments[2], _I16), _I32(0))
        below = builder.icmp_unsigned("<=", numbers, _shuffle(builder, one, [0] * 32))
        return builder.zext(builder.ctpop(builder.bitcast(below, _I32)), _I64)

    return types.int64(table, types.int64, types.int64), generate


def viterbi_steps(sources: list[list[int]], subsets: list[list[int]]) -> Any:
    """Make `steps(paths, metrics, choices, first, end)` for a trellis of 8 states and 4 subsets.

    Branch k into state s comes from `sources[k][s]` and costs `metrics[4 d + subsets[k][s]]`. The call
    advances the float32 `paths` over d in [first, end), and sets bit s of `choices[d]` to the better k.
    """
    lanes, four = ir.VectorType(ir.FloatType(), 8), ir.VectorType(ir.FloatType(), 4)

    @intrinsic
    def steps(typing: Any, paths: Any, metrics: Any, choices: Any, first: Any, end: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            home = _pointer(context, builder, paths, arguments[0], _I64(0), lanes)
            best = cgutils.alloca_once_value(builder, builder.load(home, align=4))
            with cgutils.for_range(builder, arguments[4], start=arguments[3]) as loop:
                at = builder.mul(loop.index, _I64(4))
                costs = builder.load(_pointer(context, builder, metrics, arguments[1], at, four), align=4)
                zero, one = (
                    builder.fadd(
                        _shuffle(builder, builder.load(best), source), _shuffle(builder, costs, subset)
                    )
                    for source, subset in zip(sources, subsets, strict=True)
                )
                better = builder.fcmp_ordered("<", one, zero)
                builder.store(builder.select(better, one, zero), best)
                choice = _pointer(context, builder, choices, arguments[2], loop.index, _I8)
                builder.store(builder.bitcast(better, _I8), choice)
            builder.store(builder.load(best), home, align=4)

        return types.void(paths, metrics, choices, types.int64, types.int64), generate

    return steps
