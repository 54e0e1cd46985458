"""Vectors of 16 numbers for Numba's kernels, as portable LLVM code.

Rows of a tile are short, and LLVM's own vectoriser spends most of such a loop in its scalar remainder.
Arithmetic, shifts, comparisons, `abs`, `min` and `max` work lane by lane, and take a plain number for
either side. Integers have 32 bits and wrap around. Every CPU gives the same integers.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from dsketch.codec.machine import intrinsic

LANES = 16

_I1, _I8, _I16, _I32, _I64 = map(ir.IntType, (1, 8, 16, 32, 64))
_ELEMENTS = {
    types.boolean: _I1,
    types.uint8: _I8,
    types.int32: _I32,
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
}


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.dtype], LANES)


@extending.register_model(Lanes)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


_MASK, _INTEGERS, _FLOATS = Lanes(types.boolean), Lanes(types.int32), Lanes(types.float32)


def _spread(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    one = builder.insert_element(
        wanted.vector(None), context.cast(builder, value, kind, wanted.dtype), _I32(0)
    )
    return builder.shuffle_vector(one, one, ir.VectorType(_I32, LANES)(None))


def _common(*kinds: Any) -> Lanes | None:
    """Give the one vector type among `kinds`, if all the others are plain numbers."""
    vectors = {kind for kind in kinds if not isinstance(kind, types.Number)}
    return vectors.pop() if len(vectors) == 1 and isinstance(next(iter(vectors)), Lanes) else None


def _binary(function: Any, generate: Callable[..., Any], result: Lanes | None = None) -> None:
    """Define `function` on vectors by `generate(builder, is_float, first, second)`."""

    @extending.type_callable(function)
    def typing(context: Any) -> Any:
        return lambda first, second: _common(first, second) and (result or _common(first, second))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind: Any = _common(*signature.args)
        pair = (
            _spread(context, builder, *side, kind) for side in zip(arguments, signature.args, strict=True)
        )
        return generate(builder, isinstance(kind.dtype, types.Float), *pair)

    for sides in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        extending.lower_builtin(function, *sides)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    def generate(builder: Any, is_float: bool, first: Any, second: Any) -> Any:
        if name in ("shl", "ashr"):  # a longer shift would be undefined
            second = builder.and_(second, second.type([31] * LANES))
        return getattr(builder, "f" * is_float + name)(first, second)

    return generate


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, is_float, *pair: (builder.fcmp_ordered if is_float else builder.icmp_signed)(
        sign, *pair
    )


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, is_float, *pair: builder.select(_comparison(sign)(builder, is_float, *pair), *pair)


_INSTRUCTIONS = {"add": "add", "sub": "sub", "mul": "mul", "truediv": "div", "xor": "xor"}
for _name, _code in (_INSTRUCTIONS | {"and": "and_", "or": "or_", "lshift": "shl", "rshift": "ashr"}).items():
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _binary(getattr(operator, _form), _instruction(_code))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _binary(getattr(operator, _name), _comparison(_sign), _MASK)
_binary(min, _extreme("<"))
_binary(max, _extreme(">"))


@extending.type_callable(abs)
def _type_abs(context: Any) -> Any:
    return lambda value: value if isinstance(value, Lanes) else None


@extending.lower_builtin(abs, Lanes)
def _lower_abs(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    is_float, zero = isinstance(signature.args[0].dtype, types.Float), arguments[0].type(None)
    return _extreme(">")(
        builder, is_float, arguments[0], _instruction("sub")(builder, is_float, zero, arguments[0])
    )


def _address(context: Any, builder: Any, signature: Any, arguments: Any, count: int, element: Any) -> Any:
    """Point at `count` entries of a flat array, with a bounds check if Numba is set to make them."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    if context.enable_boundscheck:
        for index in (arguments[1], builder.add(arguments[1], _I64(count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), element.as_pointer())


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Load 16 entries of a contiguous array from the flat index `offset` on. Bytes widen to 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _address(context, builder, signature, arguments, LANES, Lanes(array.dtype).vector)
        value = builder.load(place, align=1)
        return builder.zext(value, _INTEGERS.vector) if array.dtype == types.uint8 else value

    return (_INTEGERS if array.dtype == types.uint8 else Lanes(array.dtype))(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store a vector, or a number 16 times, as `load` reads it."""
    kind = _INTEGERS if array.dtype == types.uint8 else Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, stored = _spread(context, builder, arguments[2], value, kind), Lanes(array.dtype).vector
        place = _address(context, builder, signature, arguments, LANES, stored)
        builder.store(vector if vector.type == stored else builder.trunc(vector, stored), place, align=1)

    return (types.void(array, types.int64, value), generate) if _common(kind, value) else None


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to fetch the cache line of an entry, which need not lie inside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), _I8.as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _I32(0), _I32(3), _I32(1))

    return types.void(array, types.int64), generate


@intrinsic
def load_word(typing: Any, array: Any, offset: Any) -> Any:
    """Load the little-endian 64-bit integer that starts at any entry of an array of narrower ones."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, signature, arguments, 64 // array.dtype.bitwidth, _I64), align=1
        )

    return types.int64(array, types.int64), generate


@intrinsic
def load_words(typing: Any, array: Any, offset: Any) -> Any:
    """Load the 16 little-endian 32-bit integers that start at any byte of a byte array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, signature, arguments, 4 * LANES, _INTEGERS.vector), align=1
        )

    return _INTEGERS(array, types.int64), generate


@intrinsic
def store_word(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store an integer as `load_word` reads it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2],
            _address(context, builder, signature, arguments, 64 // array.dtype.bitwidth, _I64),
            align=1,
        )

    return types.void(array, types.int64, types.int64), generate


@intrinsic
def where(typing: Any, mask: Any, first: Any, second: Any) -> Any:
    """Choose lane by lane. Two plain numbers give integers."""
    kind = _common(first, second) or _INTEGERS

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = zip(arguments[1:], (first, second), strict=True)
        return builder.select(arguments[0], *(_spread(context, builder, *side, kind) for side in sides))

    return kind(_MASK, first, second), generate


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Give 0 to 15."""
    return _INTEGERS(), lambda *_: _INTEGERS.vector(list(range(LANES)))


@intrinsic
def as_like(typing: Any, integers: Any, like: Any) -> Any:
    """Convert integers to the float type of the vector `like`."""
    return like(_INTEGERS, like), lambda context, builder, _, arguments: builder.sitofp(
        arguments[0], like.vector
    )


def _lanes_of(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(list(lanes)))


@intrinsic
def transpose(typing: Any, array: Any, sources: Any, start: Any, targets: Any, to: Any) -> Any:
    """Move 16 x 16 floats within `array`: entry `start + sources[i] + k` goes to `to + targets[k] + i`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows(which: int) -> list[Any]:
            table = context.make_array(signature.args[which])(context, builder, arguments[which]).data
            offsets = (builder.load(builder.gep(table, [_I64(row)])) for row in range(LANES))
            places = ((arguments[0], builder.add(offset, arguments[which + 1])) for offset in offsets)
            return [
                _address(context, builder, signature, p, LANES, Lanes(array.dtype).vector) for p in places
            ]

        vectors, half = [builder.load(row, align=1) for row in rows(1)], LANES // 2
        mixed = [k + LANES * side for k in range(LANES) for side in (0, 1)]
        for _ in range(4):  # each perfect shuffle turns one bit of the row's number into one of the lane's
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [
                _lanes_of(builder, *pair, part) for pair in pairs for part in (mixed[:LANES], mixed[LANES:])
            ]
        for vector, row in zip(vectors, rows(3), strict=True):
            builder.store(vector, row, align=1)

    return types.void(array, sources, types.int64, targets, types.int64), generate


@intrinsic
def look_up(typing: Any, table: Any, indices: Any) -> Any:
    """Give `table[indices[k]]` in lane k, for integers and indices from 0 to 15.

    LLVM does not find x86's permutations by itself when the indices stay the same through a loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (entries, places), features = arguments, context.codegen().magic_tuple()[2].split(",")
        if "+avx512f" in features:
            return _call(builder, "llvm.x86.avx512.permvar.si.512", entries.type, entries, places)
        if "+avx2" in features:
            low, high, first, second = (
                _lanes_of(builder, v, v, range(start, start + 8)) for v in arguments for start in (0, 8)
            )
            halves = [
                builder.select(
                    builder.icmp_signed("<", half, half.type([8] * 8)),
                    *(_call(builder, "llvm.x86.avx2.permd", half.type, side, half) for side in (low, high)),
                )
                for half in (first, second)
            ]
            return _lanes_of(builder, halves[0], halves[1], range(LANES))
        found, places = entries, builder.and_(places, places.type([LANES - 1] * LANES))
        for lane in map(_I32, range(LANES)):
            entry = builder.extract_element(entries, builder.extract_element(places, lane))
            found = builder.insert_element(found, entry, lane)
        return found

    return _INTEGERS(_INTEGERS, _INTEGERS), generate


def _unary(result: Any, generate: Callable[..., Any]) -> Any:
    @intrinsic
    def function(typing: Any, value: Any) -> Any:
        return result(value), lambda context, builder, signature, arguments: generate(builder, arguments[0])

    return function


def _as_floats(builder: Any, value: Any) -> Any:
    if value.type == _FLOATS.vector:
        return value
    return (builder.sitofp if value.type == _INTEGERS.vector else builder.fptrunc)(value, _FLOATS.vector)


# Lane k of a mask as bit k of an integer.
mask_bits = _unary(types.int64, lambda b, mask: b.zext(b.bitcast(mask, _I16), _I64))
# The sum of the lanes of an integer vector.
total = _unary(types.int64, lambda b, v: b.sext(_call(b, "llvm.vector.reduce.add.v16i32", _I32, v), _I64))
# Integers or doubles as floats; floats, which must fit, as integers toward zero.
as_floats = _unary(_FLOATS, _as_floats)
as_integers = _unary(_INTEGERS, lambda b, v: b.fptosi(v, _INTEGERS.vector))
# The position of the highest set bit of positive integers.
highest_bit = _unary(
    _INTEGERS, lambda b, v: b.sub(v.type([31] * LANES), _call(b, "llvm.ctlz.v16i32", v.type, v, _I1(0)))
)
# The position of the lowest set bit of one positive 64-bit integer.
lowest_bit = _unary(types.int64, lambda b, v: _call(b, "llvm.cttz.i64", _I64, v, _I1(0)))
