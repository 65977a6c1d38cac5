"""A vector of 64 numbers as a numba type: one lane for each chain or pattern.

Arithmetic on lanes becomes LLVM vector instructions, which LLVM maps to whatever the processor
has (AVX-512, AVX2, NEON). Unlike a loop left to the auto-vectorizer, a running sum stays in
registers. The rules:

- `+ - * / ^ | << >>` work lane by lane, and a scalar on the right is cast to the lanes' type.
  Integers wrap around.
- `< >= ==` give a *mask*: a `uint64` with one bit for each lane. `where` selects by a mask,
  and `where_set` by one that has been stored.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

LANES = 64
_MASK = ir.VectorType(ir.IntType(1), LANES)

Mask = np.uint64


class Vector(Protocol):
    """A value of the numba type `Lanes`, for annotations. It exists only in compiled code."""

    def __add__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __sub__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __mul__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __truediv__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __xor__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __or__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __lshift__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __rshift__(self, other: "Vector | float | np.number") -> "Vector": ...
    def __lt__(self, other: "Vector | float | np.number") -> Mask: ...
    def __ge__(self, other: "Vector | float | np.number") -> Mask: ...


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


class Call(NamedTuple):
    """One call of an operation, while numba translates it into LLVM instructions."""

    context: CPUContext
    builder: ir.IRBuilder
    signature: Signature

    @property
    def result(self) -> ir.Type:
        return self.context.get_value_type(self.signature.return_type)

    def shuffle(self, first: ir.Value, second: ir.Value, picks: Iterable[int]) -> ir.Value:
        picks = list(picks)
        indices = ir.VectorType(ir.IntType(32), len(picks))(picks)
        return self.builder.shuffle_vector(first, second, indices)

    def last_as(self, wanted: Lanes, value: ir.Value) -> ir.Value:
        """The last argument's `value` as lanes: itself, or a scalar copied into each."""
        if isinstance(given := self.signature.args[-1], Lanes):
            return value
        empty = ir.Constant(self.context.get_value_type(wanted), ir.Undefined)
        scalar = self.context.cast(self.builder, value, given, wanted.dtype)
        first = self.builder.insert_element(empty, scalar, ir.IntType(32)(0))
        return self.shuffle(first, empty, [0] * LANES)

    def address(self, array: ir.Value, row: ir.Value) -> ir.Value:
        """A pointer to a `row` of 64 elements in `array`, which are the first two arguments."""
        context, builder, signature = self
        array_type, row_type = signature.args[:2]
        data = context.make_array(array_type)(context, builder, array).data
        vector = context.get_value_type(Lanes(array_type.dtype))
        row = context.cast(builder, row, row_type, types.intp)
        return builder.gep(builder.bitcast(data, vector.as_pointer()), [row], source_etype=vector)


Emitter = Callable[..., ir.Value | None]  # takes a `Call`, and the arguments as LLVM values


def operation(typed: Callable[..., Signature | None]) -> Callable[[Emitter], Callable[..., Any]]:
    """Make a function that emits LLVM instructions callable from kernels, without its `Call`.

    `typed` takes the arguments' numba types and returns the signature, `result(*arguments)`, or
    None for types that the operation does not accept.
    """

    def define(emit: Emitter) -> Callable[..., Any]:
        @functools.wraps(emit)
        def infer(_: object, *arguments: types.Type) -> tuple[Signature, Emitter] | None:
            if (signature := typed(*arguments)) is None:
                return None
            return signature, lambda *call: emit(Call(*call[:3]), *call[3])

        return extending.intrinsic(infer)

    return define


def _define(function: Callable[..., object], name: str) -> None:
    """Give lanes an operator. `name` is LLVM's instruction for integers, or a comparison."""
    compares = not name[0].isalpha()

    def infer(left: types.Type, right: types.Type) -> types.Type | None:
        if isinstance(left, Lanes) and (right == left or isinstance(right, types.Number)):
            return types.uint64 if compares else left
        return None

    type_callable(function)(lambda context: infer)

    @lower_builtin(function, Lanes, types.Any)
    def emit(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        lanes = signature.args[0]
        left, right = args[0], Call(context, builder, signature).last_as(lanes, args[1])
        is_float = isinstance(lanes.dtype, types.Float)
        if not compares:
            return getattr(builder, f"f{name}" if is_float else name)(left, right)
        if is_float:
            compare = builder.fcmp_ordered
        else:
            compare = builder.icmp_signed if lanes.dtype.signed else builder.icmp_unsigned
        return builder.bitcast(compare(name, left, right), ir.IntType(LANES))


for _function, _name in [
    (operator.add, "add"),
    (operator.iadd, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.truediv, "div"),
    (operator.xor, "xor"),
    (operator.or_, "or_"),
    (operator.lshift, "shl"),
    (operator.rshift, "lshr"),
    (operator.lt, "<"),
    (operator.ge, ">="),
    (operator.eq, "=="),
]:
    _define(_function, _name)


@operation(lambda array, row: Lanes(array.dtype)(array, row) if array.layout == "C" else None)
def load(call: Call, array: ir.Value, row: ir.Value) -> ir.Value:
    """Elements `64 * row` to `64 * row + 63` of a C-contiguous array."""
    return call.builder.load(call.address(array, row), align=1, typ=call.result)


def _type_store(array: types.Array, row: types.Type, lanes: Lanes) -> Signature | None:
    fits = array.layout == "C" and lanes == Lanes(array.dtype)
    return types.void(array, row, lanes) if fits else None


@operation(_type_store)
def store(call: Call, array: ir.Value, row: ir.Value, lanes: ir.Value) -> None:
    """The inverse of `load`."""
    call.builder.store(lanes, call.address(array, row), align=1)


@operation(lambda array, row: types.void(array, row))
def prefetch(call: Call, array: ir.Value, row: ir.Value) -> None:
    """Start to bring what `load` would read into the first-level cache."""
    builder, byte, word = call.builder, ir.IntType(8), ir.IntType(32)
    start = builder.bitcast(call.address(array, row), byte.as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
    fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(0, LANES * call.signature.args[0].dtype.bitwidth // 8, 64):
        line = builder.gep(start, [word(offset)], source_etype=byte)
        builder.call(fetch, [line, word(0), word(3), word(1)])  # to read, keep close, data


@operation(lambda scalar: Lanes(types.unliteral(scalar))(scalar))
def full(call: Call, scalar: ir.Value) -> ir.Value:
    """`scalar` in every lane."""
    return call.last_as(call.signature.return_type, scalar)


@operation(lambda mask, chosen, other: chosen(types.uint64, chosen, other))
def where(call: Call, mask: ir.Value, chosen: ir.Value, other: ir.Value) -> ir.Value:
    """The lanes of `chosen` whose bit is set in `mask`, and elsewhere `other` (maybe a scalar)."""
    other = call.last_as(call.signature.return_type, other)
    return call.builder.select(call.builder.bitcast(mask, _MASK), chosen, other)


def _has_mask_registers(context: CPUContext) -> bool:
    _, _, features = context.codegen().magic_tuple()  # the target, as numba's cache knows it
    return "+avx512bw" in features


@operation(lambda word, chosen, other: chosen(types.uint64, chosen, other))
def where_set(call: Call, word: ir.Value, chosen: ir.Value, other: ir.Value) -> ir.Value:
    """`where`, for a mask that comes from memory or from bit operations and not from a comparison.

    AVX-512 has registers for masks. Elsewhere LLVM would take the word apart bit by bit, so each
    lane gets a copy of its piece of the word and tests its own bit.
    """
    builder, lanes = call.builder, call.signature.return_type
    if _has_mask_registers(call.context):
        mask = builder.bitcast(word, _MASK)
    else:
        width = lanes.dtype.bitwidth
        pieces = builder.bitcast(word, ir.VectorType(ir.IntType(width), LANES // width))
        copies = call.shuffle(pieces, pieces, [lane // width for lane in range(LANES)])
        own = builder.and_(copies, copies.type([1 << (lane % width) for lane in range(LANES)]))
        mask = builder.icmp_unsigned("!=", own, copies.type(None))
    return builder.select(mask, chosen, call.last_as(lanes, other))


@operation(lambda lanes, dtype: Lanes(dtype.instance_type)(lanes, dtype))
def view(call: Call, lanes: ir.Value, dtype: ir.Value) -> ir.Value:
    """The same bits as another type of the same width."""
    return call.builder.bitcast(lanes, call.result)


_UNZIPPED = [*range(0, LANES, 2), *range(1, LANES, 2)]


@operation(lambda lanes: lanes(lanes))
def unzip(call: Call, lanes: ir.Value) -> ir.Value:
    """The even lanes, and then the odd ones."""
    return call.shuffle(lanes, lanes, _UNZIPPED)


@operation(lambda lanes: lanes(lanes))
def rezip(call: Call, lanes: ir.Value) -> ir.Value:
    """The inverse of `unzip`."""
    return call.shuffle(lanes, lanes, map(_UNZIPPED.index, range(LANES)))


@operation(lambda lanes: types.uint64(lanes))
def unzipped_signs(call: Call, lanes: ir.Value) -> ir.Value:
    """The mask `unzip(lanes) < 0` of integers, which is the cheap way to select in wider lanes.

    Seen as 32 bits, a pair of 16-bit lanes has the sign of the odd one, and after a shift that of
    the even one. So no lane has to be widened or moved.
    """
    builder = call.builder
    if call.signature.args[0].dtype.bitwidth == 16:
        odd = builder.bitcast(lanes, ir.VectorType(ir.IntType(32), LANES // 2))
        signed = call.shuffle(builder.shl(odd, odd.type(16)), odd, range(LANES))
    else:
        signed = call.shuffle(lanes, lanes, _UNZIPPED)
    return builder.bitcast(builder.icmp_signed("<", signed, signed.type(None)), call.result)


@operation(lambda lanes: Lanes(types.float32)(lanes))
def as_float(call: Call, lanes: ir.Value) -> ir.Value:
    """Signed integers converted to `float32`."""
    return call.builder.sitofp(lanes, call.result)


@operation(lambda lanes: lanes.dtype(lanes))
def total(call: Call, lanes: ir.Value) -> ir.Value:
    """The sum over floating-point lanes, folded in halves."""
    width = LANES
    while width := width // 2:
        halves = range(width), range(width, 2 * width)
        lanes = call.builder.fadd(*(call.shuffle(lanes, lanes, half) for half in halves))
    return call.builder.extract_element(lanes, ir.IntType(32)(0))


@operation(lambda mask: types.int64(types.uint64))
def popcount(call: Call, mask: ir.Value) -> ir.Value:
    """The number of set bits in a mask."""
    return call.builder.ctpop(mask)


@operation(lambda mask: types.UniTuple(types.uint64, 2)(types.uint64))
def pop_lane(call: Call, mask: ir.Value) -> ir.Value:
    """The lowest set lane of a non-zero mask, and the mask without it."""
    context, builder, signature = call
    lane = builder.cttz(mask, cgutils.true_bit)
    rest = builder.and_(mask, builder.sub(mask, mask.type(1)))
    return context.make_tuple(builder, signature.return_type, [lane, rest])
