"""Sums of jumps from a table, against one jump at a time."""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield._random.counters import BLOCK
from dfield._random.jumps import binned_sums
from dfield._random.stream import Stream
from tests.random.test_stream import plain_bits

MASSES = {
    "geometric": 1.03 ** np.arange(900),
    "flat": np.ones(3000),
    "fading": 0.8 ** np.arange(400),
    "tiny": 1e-310 * np.arange(1, 9),
    "one": np.array([2.5]),
}


def plain_jump(bits, bins, table):
    before, middle, half, tilt = table
    low, high = bits
    mass = min((float(low) + 0.5) * 2.0**-64, 1 - 2.0**-53) * before[bins]
    k = np.searchsorted(before[:bins], mass, side="right") - 1
    c = tilt[k] + 4.0 * (((high >> 12) + 0.5) * 2.0**-52) - 2.0
    return middle[k] + half[k] * c / (1.0 + math.sqrt(abs(1.0 + tilt[k] * c)))


@settings(max_examples=25)
@given(
    masses=st.sampled_from(sorted(MASSES)),
    counts=st.lists(
        st.sampled_from([0, 0, 1, 9, 60, BLOCK - 9, BLOCK + 1]), min_size=6, max_size=6
    ),
    varying=st.booleans(),
    seed=st.integers(0, 99),
)
def test_each_cell_adds_its_own_jumps_in_order(masses, counts, varying, seed):
    rng, size = np.random.default_rng(seed), len(MASSES[masses])
    table = np.r_[0, MASSES[masses].cumsum()], *rng.uniform(-1, 1, (3, size))
    counts, drawn = np.reshape(counts, (2, 3)), rng.integers(1, size + 1, 3 if varying else 1)
    found = binned_sums(Stream(seed, range(2)), (range(-1, 2),), counts.astype(float), drawn, table)
    for (r, i), count in np.ndenumerate(counts):
        total = 0.0
        for jump in range(count):
            total += plain_jump(
                plain_bits(seed, (), r, (i - 1,), jump), drawn[i % drawn.size], table
            )
        assert found[r, i] == total
