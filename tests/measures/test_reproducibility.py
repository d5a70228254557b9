import json
import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dfield import measures as m
from dfield._description import describe
from dfield._random.stream import Stream
from tests.measures import pinned
from tests.measures.drawing import box, gamma_density

# Users keep seeds for good. If one of these changes, the code is wrong, not the number.
DIGESTS = {
    "gaussian": "6bd91710158c3f66",
    "stable": "8f2d1f249dd61e72",
    "stable 0.4": "219c699d8624eed2",
    "stable 1": "b441856202e0a593",
    "gamma small": "373f4b7223648451",
    "gamma large": "2eb629c9becbba53",
    "poisson small": "34fad7daecf02633",
    "poisson large": "43f2b3950bc1c64e",
    "inverse gaussian": "1078a1758ec8fea3",
    "nig": "ad28205ca24f9f45",
    "variance gamma": "3a8a1bc5f41066f2",
    "negative binomial": "b35664dbbdd9dd7c",
    "tempered small": "2a13a5b7ce4c25cc",
    "tempered large": "4e244b5e32a6f4b5",
    "sum": "011adc53bf1c71ae",
    "inhomogeneous": "dd0b434c3cd4fefd",
    "varying beta": "61b7ee4cdb1c9549",
    "points": "e1882a8531af325f",
}
# These rest on SciPy's and NumPy's functions, so their last digits may differ between machines.
SUMS = {
    "compound": 11955.8161557,
    "compound atoms": 34795.0,
    "tempered 1.5": -3.93869201757,
    "triplet": 107.692336102,
    "function": 2626.16292662,
    "weighted beta": 324.18633961,
}
LOCAL = {
    "compound": m.CompoundPoisson(30, stats.expon()),
    "compound atoms": m.CompoundPoisson(30, stats.poisson(3)),
    "tempered 1.5": m.TemperedStable(1.5, 2, 0.5),
    "triplet": m.Triplet(0.1, 0.2, gamma_density),
    "function": m.Inhomogeneous(m.Triplet(0, 0, gamma_density), lambda x: np.exp(x["x"] / 2)),
    "weighted beta": m.Inhomogeneous(m.Stable(1, lambda x: np.sin(x["y"])), pinned.RAMP),
}
MEASURES = pinned.PORTABLE | LOCAL
STREAM, ROWS, COLUMNS = Stream(11, range(3)), range(-9, 9), range(-40, 40)


def test_streams_have_not_drifted():
    assert pinned.digests() == DIGESTS
    cells = box(0.3, y=ROWS, x=COLUMNS)
    found = {name: measure.draw(STREAM, cells).sum() for name, measure in LOCAL.items()}
    assert found == pytest.approx(SUMS, rel=1e-9)


def test_a_generic_processor_gives_the_same_bits():
    env = os.environ | {"NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-m", pinned.__name__]
    printed = subprocess.check_output(command, env=env, cwd=Path(__file__).parents[2])
    assert json.loads(printed) == DIGESTS


def parts(length):
    return st.builds(
        slice, st.integers(0, length), st.integers(0, length) | st.none(), st.integers(1, 4)
    )


@pytest.mark.parametrize("name", MEASURES)
def test_windows_and_strides_change_no_bits(name):
    measure = MEASURES[name]
    whole = measure.draw(STREAM, box(0.3, y=ROWS, x=COLUMNS))

    @settings(derandomize=True, deadline=None, max_examples=20, database=None)
    @given(parts(2), parts(17), parts(79))
    def check(numbers, rows, columns):
        stream = Stream(STREAM.seed, STREAM.realizations[numbers])
        part = measure.draw(stream, box(0.3, y=ROWS[rows], x=COLUMNS[columns]))
        assert part.flags.c_contiguous and part.flags.writeable
        assert part.shape == whole[numbers, rows, columns].shape
        assert part.tobytes() == whole[numbers, rows, columns].tobytes()

    check()


def test_batches_of_jumps_change_no_bits():
    measure = m.CompoundPoisson(1e5, stats.norm())
    alone = [measure.draw(Stream(1, range(1)), box(x=range(k, k + 1))).item() for k in range(7)]
    assert measure.draw(Stream(1, range(1)), box(x=range(7)))[0].tolist() == alone


@pytest.mark.parametrize("name", MEASURES)
def test_measures_travel_and_describe_themselves(name):
    measure, cells = MEASURES[name], box(0.3, y=ROWS, x=COLUMNS)
    copy = cloudpickle.loads(cloudpickle.dumps(measure))
    np.testing.assert_array_equal(copy.draw(STREAM, cells), measure.draw(STREAM, cells))
    assert json.dumps(describe(copy), allow_nan=False) == json.dumps(describe(measure))
    assert copy.fingerprint(cells) == measure.fingerprint(cells)
    if name in pinned.PORTABLE:
        assert copy == measure and hash(copy) == hash(measure)


def dependence(a, b):
    """The largest correlation of ranks and of their squares, in standard errors."""
    a, b = (stats.rankdata(values) / values.size - 0.5 for values in (a, b))
    pairs = [(a, b), (a * a, b * b), (a, b * b), (a * a, b)]
    return max(abs(np.corrcoef(*pair)[0, 1]) for pair in pairs) * np.sqrt(a.size)


@pytest.mark.parametrize("name", ["gaussian", "stable", "gamma small", "poisson large", "compound"])
def test_neighbours_are_independent(name):
    def draw(seed=8, number=0, path=(0,), row=0, column=0, transposed=False):
        cells = box(0.3, y=range(row, row + 150), x=range(column, column + 150))
        values = MEASURES[name].draw(Stream(seed, range(number, number + 1), path), cells)[0]
        return values.T if transposed else values

    here = draw()
    changes = [{"seed": 9}, {"seed": 8 + 2**64}, {"number": 1}, {"path": (0, -1)}, {"path": (1,)}]
    changes += [{"row": 1}, {"column": 1}, {"row": 1, "column": -1}, {"column": 2**32}]
    changes += [{"number": 1, "row": -1}, {"row": 1, "transposed": True}]
    assert max(dependence(here, draw(**change)) for change in changes) < 4.5
    assert dependence(here, draw(seed=9) + here / 10) > 4.5


def test_equal_terms_of_a_sum_are_independent():
    term, cells = m.Gaussian(), box(x=range(20_000))
    variance = (term + term).draw(STREAM, cells).var()
    assert variance == pytest.approx(2, abs=5 * 2 * np.sqrt(2 / 60_000))
    assert (term + term) + m.Gamma(1) == term + (term + m.Gamma(1))
