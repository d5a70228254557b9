import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield._geometry.spacing import literal_spacing, read_spacing

ROUNDINGS = {
    "float64": lambda x: x,
    "float32": lambda x: x.astype("float32"),
    "float32 as float64": lambda x: x.astype("float32").astype("float64"),
    "six decimals": lambda x: x.round(6),
    "four decimals": lambda x: x.round(4),
    "four decimals as float32": lambda x: x.round(4).astype("float32"),
}
LATTICES = [(corner, step) for corner in (140, -180, 40) for step in (0.01, 1 / 24, 1 / 120, 0.25)]


@settings(max_examples=150)
@given(
    lattice=st.sampled_from([*LATTICES, (4_500_000, 30), (399_960, 30)]),
    rounding=st.sampled_from(list(ROUNDINGS)),
    offset=st.sampled_from([0, 0.5]),
    sign=st.sampled_from([1, -1]),
    first=st.integers(0, 500),
    size=st.integers(2, 40),
)
def test_any_tile_lies_on_the_true_lattice(lattice, rounding, offset, sign, first, size):
    corner, step = lattice
    true = corner + sign * step * (offset + np.arange(first, first + size))
    found = read_spacing(ROUNDINGS[rounding](true))
    assert found.start / found.step == pytest.approx(true[0] / (sign * step), abs=1e-9, rel=0)
    assert found.step == pytest.approx(sign * step, rel=1e-13)
    assert not found.uncertainty or size < 6


@pytest.mark.parametrize(
    ("labels", "start", "step"),
    [
        # Near 0 these keep the errors that they got near 180.
        ((np.float32(-180) + np.float32(0.1) * np.arange(1795, 1806, dtype="f4")), -0.5, 0.1),
        (np.cumsum(np.full(40, 0.1, "float32")), 0.1, 0.1),
        (np.arange(-180, 180, 0.01)[32000:32011], 140.0, 0.01),
        (np.float32(140.003 + 0.01 * np.arange(11)), 140.003, 0.01),
    ],
)
def test_errors_of_arithmetic_are_undone(labels, start, step):
    assert read_spacing(labels) == (start, step, 0)


@pytest.mark.parametrize(
    "labels",
    [
        np.linspace(0, 1, 50),
        np.linspace(0.3, 0.9, 7),
        np.linspace(0, 2 * math.pi, 64),
        np.array([0, 0.33]),
        np.array([0.12, 0.37]),
        np.array([4_500_007.0, 4_500_037.0]),
        np.float32(4_500_014 + 30 * np.arange(20)),
        -20_015_109.354 + 463.3127165 * np.arange(2),
        np.arange(3, 40, 7),
    ],
)
def test_exact_labels_are_taken_as_they_are(labels):
    assert read_spacing(labels) == literal_spacing(labels)


@pytest.mark.parametrize("rounding", ["float32", "float32 as float64", "four decimals"])
@pytest.mark.parametrize("size", [2, 3, 11])
def test_an_odd_step_is_doubted_until_it_is_given(rounding, size):
    step = math.pi / 97
    true = 140 + step * np.arange(7, 7 + size)
    labels = ROUNDINGS[rounding](true)
    assert read_spacing(labels).uncertainty > 0.1
    assert read_spacing(labels, step) == (pytest.approx(true[0], abs=step / 100), step, 0)


def test_a_float32_range_keeps_its_own_step_in_every_tile_and_is_doubted():
    labels = np.arange(140, 150, 0.01, dtype="float32")  # half a step short at its end
    whole = read_spacing(labels)
    assert whole.uncertainty > 1
    for first in (0, 123, 500, 900):
        tile = read_spacing(labels[first : first + 11])
        assert tile[:2] == (whole.start + first * whole.step, whole.step)


@pytest.mark.parametrize(
    "labels",
    [
        [0.0, 31.0, 61.0, 92.0],
        [15.5, 45.0, 74.5, 105.0],
        [0.1, 0.2, 0.4],
        [1.0, 1.0],
        [0.0, math.nan, 2.0],
        np.float32(np.degrees(np.arcsin(np.polynomial.legendre.leggauss(94)[0]))),
    ],
)
def test_uneven_labels_have_no_spacing(labels):
    assert read_spacing(np.asarray(labels)) is None
