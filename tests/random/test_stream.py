import hashlib
import itertools
import struct

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield._random.counters import BLOCK, bit_buffers, counters, fill_bits
from dfield._random.jumps import jump_uniforms
from dfield._random.philox import fine_uniform, philox, uniform
from dfield._random.stream import MAX_REALIZATION, MAX_SEED, Stream

WORD, HALF = 2**32, 2**64
# Key, counter and result of the published Random123 vectors, first word first.
KNOWN_ANSWERS = [
    ("0 0", "0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff " * 2, "ffffffff " * 4, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    (
        "a4093822 299f31d0",
        "243f6a88 85a308d3 13198a2e 03707344",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


def plain_philox(key, low, high):
    (k1, k0), (c1, c0), (c3, c2) = (divmod(value, WORD) for value in (key, low, high))
    for _ in range(10):
        (h0, l0), (h1, l1) = divmod(0xD2511F53 * c0, WORD), divmod(0xCD9E8D57 * c2, WORD)
        c0, c1, c2, c3 = h1 ^ c1 ^ k0, l1, h0 ^ c3 ^ k1, l0
        k0, k1 = (k0 + 0x9E3779B9) % WORD, (k1 + 0xBB67AE85) % WORD
    return c0 + c1 * WORD, c2 + c3 * WORD


def plain_bits(seed, path, realization, cell, attempt):
    """The stream as the manual describes it."""
    name = seed.to_bytes(16, "little") + b"".join(struct.pack("<q", n) for n in (len(cell), *path))
    key, low, high = struct.unpack("<3Q", hashlib.sha256(name).digest()[:24])
    for index in (realization, *cell[:-1]):
        low, high = plain_philox(key, (low + index) % HALF, high)
    return plain_philox(key, (low + cell[-1]) % HALF, (high + attempt) % HALF)


def bits(stream, index, attempt=0):
    size, found = len(stream.realizations) * np.prod([*map(len, index)]), []
    low, high = bit_buffers()
    for first in range(0, size, BLOCK):
        count = min(BLOCK, size - first)
        fill_bits(counters(stream, index), first, count, attempt, low, high)
        found += zip(low[:count].tolist(), high[:count].tolist(), strict=True)
    return found


def halves(text):
    words = [int(word, 16) for word in text.split()]
    return tuple(words[i] + words[i + 1] * WORD for i in range(0, len(words), 2))


@numba.njit
def compiled_philox(key, low, high):
    return philox(key, low, high)


@pytest.mark.parametrize(("key", "counter", "answer"), KNOWN_ANSWERS)
def test_philox_known_answers(key, counter, answer):
    arguments = halves(key) + halves(counter)
    assert plain_philox(*arguments) == halves(answer)
    assert compiled_philox(*map(np.uint64, arguments)) == halves(answer)


def ranges(starts, longest):
    steps = st.sampled_from([1, 1, 2, 7, 2**33])
    return st.builds(lambda a, n, k: range(a, a + n * k, k), starts, st.integers(1, longest), steps)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    seed=st.integers(0, MAX_SEED),
    path=st.lists(st.integers(-1, 5), max_size=3).map(tuple),
    realizations=ranges(st.integers(0, MAX_REALIZATION), 3),
    rows=st.lists(ranges(st.integers(-(2**62), 2**62), 3), max_size=3),
    columns=ranges(st.integers(-40, 2**62), 45),
    attempt=st.integers(0, 3),
)
def test_bits_follow_the_definition(seed, path, realizations, rows, columns, attempt):
    cells = itertools.product(realizations, itertools.product(*rows, columns))
    expected = [plain_bits(seed, path, number, cell, attempt) for number, cell in cells]
    assert bits(Stream(seed, realizations, path), (*rows, columns), attempt) == expected


def test_a_jump_has_the_bits_of_its_attempt():
    counts = np.array([2, 0, 3])
    found = jump_uniforms(Stream(5, range(2)), (range(-1, 1),), counts, first=1)
    places = [(0, 0, 0), (0, 0, 1), (1, 0, 0), (1, 0, 1), (1, 0, 2)]
    words = [plain_bits(5, (), number, (cell,), jump) for number, cell, jump in places]
    assert found.T.tolist() == [[((word >> 12) + 0.5) / 2**52 for word in pair] for pair in words]


def test_names_that_are_easily_confused_share_no_bits():
    far = range(-(2**33), 2**33 + 1, 2**32)
    boxes = [(far,), (range(1, 6),), (far, far), (range(1, 3), range(-2, 3)), (far, far, far)]
    found = [
        word
        for seed in (0, 1, 2**32, 2**64, MAX_SEED)
        for path in ((), (0,), (1,), (-1,), (0, 0), (0, 1), (1, 0))
        for numbers in (range(2), range(2**32, 2**32 + 1), range(2**53, 2**53 + 1))
        for box in boxes
        for attempt in (0, 1)
        for pair in bits(Stream(seed, numbers, path), box, attempt)
        for word in pair
    ]
    assert len(set(found)) == len(found)


def test_uniform_numbers_never_reach_the_ends():
    both = numba.njit(lambda word: (uniform(word), fine_uniform(word)))
    assert both(np.uint64(0)) == (2.0**-53, 2.0**-65)
    assert both(np.uint64(HALF - 1)) == (1 - 2.0**-53, 1 - 2.0**-53)
