"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), and numbers from its bits."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from dfield._compile import inlined, intrinsic
from dfield._random.elementary import from_bits, log, sinpi_central

#: Counters permuted side by side. A round waits on the one before, so it takes several vector
#: registers at once to keep a processor busy, and LLVM does not arrange that by itself.
LANES = 32
#: Counters that `store_run` writes.
RUN = 8
#: The largest number below 1.
BELOW_ONE = 1.0 - 2.0**-53

_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
_SPARE_BITS, _ONE_BITS = np.uint64(12), np.uint64(0x3FF0000000000000)
_U64 = types.uint64


@intrinsic
def philox(context: Any, key: Any, low: Any, high: Any) -> Any:
    """Permute a 128-bit counter under a 64-bit key. All are uint64, with the first word lowest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, _rounds(builder, *args))

    return types.UniTuple(_U64, 2)(_U64, _U64, _U64), generate


@intrinsic
def philox_lanes(context: Any, key: Any, low: Any, high: Any, first: Any) -> Any:
    """Permute, in place, the LANES counters from `first` on in two contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        halves = [_pointer(context, builder, low, array, args[3], LANES) for array in args[1:3]]
        counter = [builder.load(half, align=8) for half in halves]
        bits = _rounds(builder, _repeat(builder, args[0], LANES), *counter)
        for value, half in zip(bits, halves, strict=True):
            builder.store(value, half, align=8)

    return types.void(_U64, low, low, types.int64), generate


@intrinsic
def store_run(context: Any, words: Any, first: Any, start: Any, step: Any) -> Any:
    """Set words[first + i] = start + i·step for i < RUN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start, step = (_repeat(builder, value, RUN) for value in args[2:])
        run = builder.add(start, builder.mul(step, step.type(list(range(RUN)))))
        builder.store(run, _pointer(context, builder, words, args[0], args[1], RUN), align=8)

    return types.void(words, types.int64, _U64, _U64), generate


def _rounds(builder: Any, key: Any, low: Any, high: Any) -> list[Any]:
    """The instructions, for integers and for vectors of them alike."""
    # Words stay in 64-bit lanes with rubbish above bit 31. Vector multiplies ignore that half, so
    # the masks cost nothing and no lanes are shuffled.
    constant = key.type
    word, mask = constant(32), constant(0xFFFFFFFF)
    keys = [key, builder.lshr(key, word)]
    even, odd = [low, high], [builder.lshr(low, word), builder.lshr(high, word)]
    for _ in range(10):
        products = [
            builder.mul(builder.and_(even[i], mask), constant(_MULTIPLIERS[i])) for i in (1, 0)
        ]
        even = [
            builder.xor(builder.lshr(products[i], word), builder.xor(odd[i], keys[i]))
            for i in (0, 1)
        ]
        odd = products
        keys = [builder.add(keys[i], constant(_KEY_STEPS[i])) for i in (0, 1)]
    return [builder.or_(builder.and_(even[i], mask), builder.shl(odd[i], word)) for i in (0, 1)]


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    index = ir.IntType(32)
    vector = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, index(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(index, lanes)(None))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, first: Any, lanes: int) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [first])
    return builder.bitcast(element, ir.VectorType(ir.IntType(64), lanes).as_pointer())


@inlined
def uniform(bits: Any) -> float:
    """One of the 2^52 numbers (k + ½)/2^52, so that 1 − u is exact and has the same law."""
    return from_bits((bits >> _SPARE_BITS) | _ONE_BITS) - BELOW_ONE


@inlined
def fine_uniform(bits: Any) -> float:
    """A uniform number in (0, 1) with steps of 2^−64 near 0, to decide rare events."""
    u = (float(bits) + 0.5) * 2.0**-64
    return u if u < BELOW_ONE else BELOW_ONE


@inlined
def normal(low: Any, high: Any) -> float:
    """A standard normal number, by Box and Muller's method."""
    return math.sqrt(-2.0 * log(uniform(low))) * sinpi_central(uniform(high) - 0.5)
