"""A vector of 64 numbers as a numba type: one lane for each chain or pattern.

Arithmetic on lanes becomes LLVM vector instructions, which LLVM maps to whatever the processor
has (AVX-512, AVX2, NEON). Unlike a loop left to the auto-vectorizer, a running sum stays in
registers. The rules:

- `+ - * / ^ | << >>` work lane by lane, and a scalar on the right is cast to the lanes' type.
  Integers wrap around.
- `< >= ==` give a *mask*: a `uint64` with one bit for each lane. `where` selects by a mask,
  and `where_set` by one that has been stored.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

LANES = 64
_MASK = ir.VectorType(ir.IntType(1), LANES)

# An intrinsic is called without its first argument, which a type checker cannot follow.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    """`value` as lanes: itself, or a scalar copied into each."""
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, empty, [0] * LANES)


def _define(operation: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if isinstance(left, Lanes) and (right == left or isinstance(right, types.Number)):
                return types.uint64 if gives_mask else left
            return None

        return typer

    @lower_builtin(operation, Lanes, types.Any)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, given = signature.args
        result = emit(
            builder, lanes.dtype, args[0], _spread(context, builder, args[1], given, lanes)
        )
        return builder.bitcast(result, ir.IntType(LANES)) if gives_mask else result


def _instruction(name: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        return getattr(builder, f"f{name}" if isinstance(dtype, types.Float) else name)(left, right)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return builder.fcmp_ordered(symbol, left, right)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(symbol, left, right)

    return emit


for _operation, _name in [
    (operator.add, "add"),
    (operator.iadd, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.truediv, "div"),
    (operator.xor, "xor"),
    (operator.or_, "or_"),
    (operator.lshift, "shl"),
    (operator.rshift, "lshr"),
]:
    _define(_operation, _instruction(_name))
for _operation, _name in [(operator.lt, "<"), (operator.ge, ">="), (operator.eq, "==")]:
    _define(_operation, _comparison(_name), gives_mask=True)


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, row_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    rows = builder.bitcast(data, context.get_value_type(Lanes(array_type.dtype)).as_pointer())
    vector = context.get_value_type(Lanes(array_type.dtype))
    row = context.cast(builder, args[1], row_type, types.intp)
    return builder.gep(rows, [row], source_etype=vector), vector


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Elements `64 * row` to `64 * row + 63` of a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = _row_pointer(context, builder, signature, args)
        return builder.load(pointer, align=1, typ=vector)

    return (Lanes(array.dtype)(array, row), emit) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row_pointer(context, builder, signature, args)[0], align=1)

    fits = array.layout == "C" and lanes == Lanes(array.dtype)
    return (types.void(array, row, lanes), emit) if fits else None


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Start to bring what `load` would read into the first-level cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte, word = ir.IntType(8), ir.IntType(32)
        start = builder.bitcast(
            _row_pointer(context, builder, signature, args)[0], byte.as_pointer()
        )
        kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, LANES * array.dtype.bitwidth // 8, 64):
            line = builder.gep(start, [word(offset)], source_etype=byte)
            builder.call(fetch, [line, word(0), word(3), word(1)])  # to read, keep close, data

    return types.void(array, row), emit


@intrinsic
def full(typing: Any, scalar: Any) -> Any:
    """`scalar` in every lane."""
    lanes = Lanes(types.unliteral(scalar))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[0], scalar, lanes)

    return lanes(scalar), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """The lanes of `chosen` whose bit is set in `mask`, and elsewhere `other` (maybe a scalar)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        otherwise = _spread(context, builder, args[2], other, chosen)
        return builder.select(builder.bitcast(args[0], _MASK), args[1], otherwise)

    return chosen(types.uint64, chosen, other), emit


def _has_mask_registers(context: Any) -> bool:
    _, _, features = context.codegen().magic_tuple()  # the target, as numba's cache knows it
    return "+avx512bw" in features


@intrinsic
def where_set(typing: Any, word: Any, chosen: Any, other: Any) -> Any:
    """`where`, for a mask that comes from memory or from bit operations and not from a comparison.

    AVX-512 has registers for masks. Elsewhere LLVM would take the word apart bit by bit, so each
    lane gets a copy of its piece of the word and tests its own bit.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if _has_mask_registers(context):
            mask = builder.bitcast(args[0], _MASK)
        else:
            width = chosen.dtype.bitwidth
            pieces = builder.bitcast(args[0], ir.VectorType(ir.IntType(width), LANES // width))
            copies = _shuffle(builder, pieces, pieces, [lane // width for lane in range(LANES)])
            own = builder.and_(copies, copies.type([1 << (lane % width) for lane in range(LANES)]))
            mask = builder.icmp_unsigned("!=", own, copies.type(None))
        return builder.select(mask, args[1], _spread(context, builder, args[2], other, chosen))

    return chosen(types.uint64, chosen, other), emit


@intrinsic
def view(typing: Any, lanes: Any, dtype: Any) -> Any:
    """The same bits as another type of the same width."""
    result = Lanes(dtype.instance_type)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(lanes, dtype), emit


def _reordering(order: list[int]) -> Callable[..., Any]:
    def reorder(typing: Any, lanes: Any) -> Any:
        return lanes(lanes), lambda _, builder, __, args: _shuffle(builder, args[0], args[0], order)

    return intrinsic(reorder)


_UNZIPPED = [*range(0, LANES, 2), *range(1, LANES, 2)]
unzip = _reordering(_UNZIPPED)
"""The even lanes, and then the odd ones."""
rezip = _reordering([_UNZIPPED.index(lane) for lane in range(LANES)])
"""The inverse of `unzip`."""


@intrinsic
def unzipped_signs(typing: Any, lanes: Any) -> Any:
    """The mask `unzip(lanes) < 0` of integers, which is the cheap way to steer wider lanes.

    Seen as 32 bits, a pair of 16-bit lanes has the sign of the odd one, and after a shift that of
    the even one. So no lane has to be widened or moved.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if lanes.dtype.bitwidth == 16:
            odd = builder.bitcast(args[0], ir.VectorType(ir.IntType(32), LANES // 2))
            signed = _shuffle(builder, builder.shl(odd, odd.type(16)), odd, range(LANES))
        else:
            signed = _shuffle(builder, args[0], args[0], _UNZIPPED)
        negative = builder.icmp_signed("<", signed, signed.type(None))
        return builder.bitcast(negative, ir.IntType(LANES))

    return types.uint64(lanes), emit


@intrinsic
def as_float(typing: Any, lanes: Any) -> Any:
    """Signed integers converted to `float32`."""
    result = Lanes(types.float32)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(args[0], context.get_value_type(result))

    return result(lanes), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over floating-point lanes, folded in halves."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], LANES
        while width := width // 2:
            halves = range(width), range(width, 2 * width)
            vector = builder.fadd(*(_shuffle(builder, vector, vector, half) for half in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lanes.dtype(lanes), emit


@intrinsic
def popcount(typing: Any, mask: Any) -> Any:
    """The number of set bits in a mask."""
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def pop_lane(typing: Any, mask: Any) -> Any:
    """The lowest set lane of a non-zero mask, and the mask without it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lane = builder.cttz(args[0], cgutils.true_bit)
        rest = builder.and_(args[0], builder.sub(args[0], args[0].type(1)))
        return context.make_tuple(builder, signature.return_type, [lane, rest])

    return types.UniTuple(types.uint64, 2)(types.uint64), emit
