"""Explicit vectors of eight doubles for compiled code.

LLVM does not vectorise butterflies and transposes by itself. A function marked `emitted` runs once,
at compile time, on stand-ins for its arguments whose operators write LLVM instructions, so Python
loops and lists unroll into straight code in the Numba function that calls it. LLVM lowers the
vectors to whatever the CPU has. Memory is named by its address in bytes, so that one compiled
function serves every dtype, stride and alignment.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
DOUBLE = 8  # bytes
VECTOR = LANES * DOUBLE

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_TUPLES: Any = types.BaseTuple


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dfield.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


vector = _VectorType()


@dataclass(frozen=True)
class Integer:
    """Stands in for a count, a flag or an address."""

    builder: Any
    value: Any

    def _operand(self, other: Integer | int) -> Any:
        return other.value if isinstance(other, Integer) else _I64(int(other))

    def __add__(self, other: Integer | int) -> Integer:
        return Integer(self.builder, self.builder.add(self.value, self._operand(other)))

    def __sub__(self, other: Integer | int) -> Integer:
        return Integer(self.builder, self.builder.sub(self.value, self._operand(other)))

    def __mul__(self, other: Integer | int) -> Integer:
        return Integer(self.builder, self.builder.mul(self.value, self._operand(other)))

    def compare(self, relation: str, other: Integer | int) -> Any:
        """The condition `self relation other`."""
        return self.builder.icmp_signed(relation, self.value, self._operand(other))

    def where(self, condition: Any, otherwise: Integer | int) -> Integer:
        """This value if the condition holds."""
        chosen = self.builder.select(condition, self.value, self._operand(otherwise))
        return Integer(self.builder, chosen)

    def pointer(self, element: Any) -> Any:
        """This address as a pointer."""
        return self.builder.inttoptr(self.value, element.as_pointer())

    def read(self, element: Any) -> Any:
        """The value at this address, which need not be aligned."""
        return self.builder.load(self.pointer(element), align=1)

    def write(self, value: Any) -> None:
        """Put a value at this address, which need not be aligned."""
        self.builder.store(value, self.pointer(value.type), align=1)

    def load(self) -> Vector:
        """The eight doubles at this address."""
        return Vector(self.builder, self.read(_DOUBLES))

    def broadcast(self) -> Vector:
        """The double at this address, in every lane."""
        return Vector(self.builder, _splat(self.builder, self.read(ir.DoubleType())))

    def first_lanes(self) -> Any:
        """The condition, by lane, that the lane's number is less than this count."""
        numbers = ir.VectorType(_I64, LANES)(list(range(LANES)))
        return self.builder.icmp_signed("<", numbers, _splat(self.builder, self.value))


@dataclass(frozen=True)
class Vector:
    """Stands in for eight doubles."""

    builder: Any
    value: Any

    def _operand(self, other: Vector | float) -> Any:
        return other.value if isinstance(other, Vector) else _DOUBLES([float(other)] * LANES)

    def __add__(self, other: Vector) -> Vector:
        return Vector(self.builder, self.builder.fadd(self.value, other.value))

    def __sub__(self, other: Vector) -> Vector:
        return Vector(self.builder, self.builder.fsub(self.value, other.value))

    def __mul__(self, other: Vector | float) -> Vector:
        return Vector(self.builder, self.builder.fmul(self.value, self._operand(other)))

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Vector:
        return Vector(self.builder, _call(self.builder, "fabs.v8f64", _DOUBLES, self.value))

    def plus_product(self, left: Vector, right: Vector | float) -> Vector:
        """self + left · right, fused where the CPU can."""
        operands = left.value, self._operand(right), self.value
        return Vector(self.builder, _call(self.builder, "fmuladd.v8f64", _DOUBLES, *operands))

    def compare(self, relation: str, other: Vector | float) -> Any:
        """The condition `self relation other` by lane; false for NaN."""
        return self.builder.fcmp_ordered(relation, self.value, self._operand(other))

    def where(self, condition: Any, otherwise: Vector | float = 0.0) -> Vector:
        """These values in the lanes where the condition holds."""
        chosen = self.builder.select(condition, self.value, self._operand(otherwise))
        return Vector(self.builder, chosen)

    def shuffle(self, other: Vector, lanes: Sequence[int]) -> Vector:
        """Pick from the sixteen lanes of both vectors."""
        picks = ir.VectorType(_I32, LANES)(list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, picks))

    def store(self, address: Integer) -> None:
        """Put all eight doubles at an address."""
        address.write(self.value)

    def lane(self, number: int) -> Any:
        """One of the doubles."""
        return self.builder.extract_element(self.value, _I32(number))


def emitted(returns: Any = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of stand-ins callable from compiled code.

    Integers and booleans arrive as `Integer`, vectors as `Vector`, floats as a `Vector` with the
    float in every lane, and tuples as tuples of these. A float result is taken from lane 0.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = zip(signature.args, values, strict=True)
            result = function(*(_stand_in(builder, *argument) for argument in arguments))
            return _result(context, builder, returns, result)

        def resolve(typing_context: Any, *arguments: Any) -> Any:
            return returns(*map(types.unliteral, arguments)), generate

        context = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = [context, *inspect.signature(function).parameters.values()]
        resolve.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        resolve.__name__ = function.__name__
        return intrinsic(resolve)

    return decorate


def _stand_in(builder: Any, numba_type: Any, value: Any) -> Any:
    if isinstance(numba_type, _TUPLES):
        pairs = zip(numba_type, cgutils.unpack_tuple(builder, value), strict=True)
        items = [_stand_in(builder, *pair) for pair in pairs]
        named = hasattr(numba_type, "instance_class")
        return numba_type.instance_class(*items) if named else tuple(items)
    if numba_type == vector:
        return Vector(builder, value)
    if numba_type == types.float64:
        return Vector(builder, _splat(builder, value))
    return Integer(builder, builder.zext(value, _I64))


def _result(context: Any, builder: Any, numba_type: Any, stand_in: Any) -> Any:
    if numba_type == types.void:
        return context.get_dummy_value()
    if isinstance(numba_type, _TUPLES):
        items = [
            _result(context, builder, *pair) for pair in zip(numba_type, stand_in, strict=True)
        ]
        return context.make_tuple(builder, numba_type, items)
    return stand_in.lane(0) if numba_type == types.float64 else stand_in.value


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_I32, LANES)([0] * LANES))


def _call(builder: Any, name: str, returns: Any, *operands: Any) -> Any:
    signature = ir.FunctionType(returns, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, operands)


@contextmanager
def loop(stop: Integer, step: int) -> Iterator[Integer]:
    """A loop over range(0, stop, step), stop > 0, that neither Python nor LLVM unrolls."""
    builder = stop.builder
    entry, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    position = Integer(builder, builder.phi(_I64))
    yield position
    following = position + step
    position.value.add_incoming(_I64(0), entry)
    position.value.add_incoming(following.value, builder.block)
    branch = builder.cbranch(following.compare("<", stop), body, after)
    # LLVM wants a loop's hints in a node that refers to itself, which llvmlite cannot add.
    hints = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    hints.operands = (hints, builder.module.add_metadata(["llvm.loop.unroll.disable"]))
    branch.set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def switch(actual: Integer, cases: Iterable[int]) -> Iterator[int]:
    """Emit the body of a Python loop once for each case; only the actual one will run."""
    builder = actual.builder
    done = builder.append_basic_block()
    jump = builder.switch(actual.value, done)
    for case in cases:
        builder.position_at_end(builder.append_basic_block())
        jump.add_case(int(case), builder.block)
        yield case
        builder.branch(done)
    builder.position_at_end(done)


def lane_bits(builder: Any, condition: Any) -> Integer:
    """Bit i is set if the condition holds in lane i."""
    return Integer(builder, builder.zext(builder.bitcast(condition, ir.IntType(LANES)), _I64))


def transpose(rows: Sequence[Vector]) -> list[Vector]:
    """Transpose an 8 × 8 matrix by swapping its off-diagonal blocks of side 1, 2 and 4."""
    result = list(rows)
    for side in (1, 2, 4):
        upper = [LANES + lane - side if lane & side else lane for lane in range(LANES)]
        lower = [lane + side for lane in upper]
        for row in (row for row in range(LANES) if not row & side):
            a, b = result[row], result[row + side]
            result[row], result[row + side] = a.shuffle(b, upper), a.shuffle(b, lower)
    return result


@emitted(vector)
def spread(value: Vector) -> Vector:
    """A float in every lane."""
    return value


@emitted(vector)
def load(address: Integer) -> Vector:
    """The eight doubles at an address."""
    return address.load()


@emitted()
def store(address: Integer, values: Vector) -> None:
    """Put eight doubles at an address."""
    values.store(address)


@emitted(types.float64)
def load_one(address: Integer) -> Vector:
    """The double at an address."""
    return address.broadcast()


@emitted()
def store_one(address: Integer, value: Vector) -> None:
    """Put a double at an address."""
    address.write(value.lane(0))


@emitted(types.int64)
def lowest_bit(bits: Integer) -> Integer:
    """The number of the lowest bit that is set."""
    return Integer(bits.builder, bits.builder.cttz(bits.value, cgutils.true_bit))


@emitted()
def prefetch(address: Integer) -> None:
    """Ask for the cache line at an address, which need not be valid."""
    arguments = address.pointer(ir.IntType(8)), _I32(0), _I32(3), _I32(1)  # read, keep, data
    _call(address.builder, "prefetch.p0", ir.VoidType(), *arguments)


@emitted(vector)
def gather(address: Integer, stride: Integer, count: Integer) -> Vector:
    """The first `count` ≥ 1 doubles, `stride` bytes apart, then zeros. Nothing else is read."""
    builder = address.builder
    result = cgutils.alloca_once(builder, _DOUBLES)
    whole = builder.and_(stride.compare("==", DOUBLE), count.compare(">=", LANES))
    with builder.if_else(whole, likely=True) as (then, otherwise):
        with then:
            builder.store(address.load().value, result)
        with otherwise:
            values = _DOUBLES(ir.Undefined)
            for lane in range(LANES):
                source = (address + stride * lane).where(count.compare(">", lane), address)
                values = builder.insert_element(values, source.read(ir.DoubleType()), _I32(lane))
            builder.store(Vector(builder, values).where(count.first_lanes()).value, result)
    return Vector(builder, builder.load(result))


@emitted(vector)
def plus_product(total: Vector, left: Vector, right: Vector) -> Vector:
    """total + left · right."""
    return total.plus_product(left, right)


@emitted(types.float64)
def lane_sum(values: Vector) -> Vector:
    """The sum of the lanes, in a fixed order."""
    for distance in (4, 2, 1):
        values = values + values.shuffle(values, [lane ^ distance for lane in range(LANES)])
    return values
