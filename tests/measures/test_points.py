import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dfield import measures as m
from dfield._random.stream import Stream
from tests.measures.drawing import box

STREAM = Stream(6, range(2, 5))
STRIPES = xr.DataArray(np.arange(400) % 4 / 2, {"x": np.arange(-200, 200) * 0.7})
WAVE = m.Inhomogeneous(m.Poisson(2), lambda x: 1.5 + 1.5 * np.sin(9 * x["x"]), maximum=3)
COMPOUND = m.CompoundPoisson(0.3, stats.norm(1, 2))
MEASURES = {
    "poisson": m.Poisson(3),
    "compound": COMPOUND,
    "sum": m.Poisson(40) + COMPOUND + COMPOUND,
    "function": WAVE,
    "raster": m.Inhomogeneous(m.Poisson(1) + COMPOUND, STRIPES),
    "mixed": WAVE + m.Poisson(20) + m.Inhomogeneous(COMPOUND, STRIPES / 10),
}


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("others", ["", "y", "tzy"])
def test_increments_are_the_sums_of_the_marks(name, others):
    measure, index = MEASURES[name], dict.fromkeys(others, range(-2, 1)) | {"x": range(-2, 8)}
    side = measure.point_cell(len(index))
    assert np.frexp(side)[0] == 0.5
    assert 1 <= measure.point_intensity() * side ** len(index) <= 16
    cells = box(side, **index)
    numbers, positions, marks = measure.points(STREAM, cells)
    sums = np.zeros((3, *cells.shape))
    np.add.at(sums, (numbers, *(np.floor(positions / side).astype(int) + 2).T), marks)
    assert marks.size > 30
    np.testing.assert_allclose(measure.draw(STREAM, cells), sums, atol=1e-12)


@pytest.mark.parametrize("name", MEASURES)
def test_a_window_holds_the_same_points_in_the_same_order(name):
    measure, side = MEASURES[name], MEASURES[name].point_cell(2)
    numbers, positions, marks = measure.points(STREAM, box(side, y=range(-3, 3), x=range(-5, 5)))
    row, column = np.floor(positions / side).T
    inside = (numbers == 1) & (row >= 0) & (column % 2 == 0)
    part = measure.points(Stream(6, range(3, 4)), box(side, y=range(3), x=range(-4, 5, 2)))
    assert part[0].size and not part[0].any()
    np.testing.assert_array_equal(part[1], positions[inside])
    np.testing.assert_array_equal(part[2], marks[inside])


def test_positions_are_uniform_and_marks_follow_the_jumps():
    side = COMPOUND.point_cell(3)
    _, positions, marks = COMPOUND.points(STREAM, box(side, **dict.fromkeys("zyx", range(15))))
    uniforms = np.c_[positions / side % 1, stats.norm(1, 2).cdf(marks)]
    counts = np.histogramdd(uniforms, 4, [(0, 1)] * 4)[0].ravel()
    assert stats.chisquare(counts).pvalue > 1e-4
    assert stats.kstest(marks, stats.norm(1, 2.2).cdf).pvalue < 1e-4


def test_thinning_follows_a_density_that_varies_inside_the_cells():
    side = WAVE.point_cell(1)
    _, positions, _ = WAVE.points(Stream(1, range(5000)), box(side, x=range(2)))
    counts, edges = np.histogram(positions, 50, (0, 2 * side))
    expected = 5000 * 3 * np.diff(edges - np.cos(9 * edges) / 9)
    limit = stats.chi2(50).isf(1e-5)
    assert ((counts - expected) ** 2 / expected).sum() < limit
    assert ((counts - 1.05 * expected) ** 2 / expected).sum() > limit


def test_points_stay_in_their_cells_far_from_the_origin():
    cells = box(x=range(2**50, 2**50 + 50))
    _, positions, _ = m.Poisson(16).points(Stream(1, range(1)), cells)
    counts = np.bincount(np.floor(positions[:, 0] - 2**50).astype(int))
    np.testing.assert_array_equal(counts, m.Poisson(16).draw(Stream(1, range(1)), cells)[0])


def test_sparse_points_keep_their_cells_inside_a_raster():
    sparse = m.Inhomogeneous(m.Poisson(1e-9), STRIPES)
    for measure in (sparse, sparse + m.Poisson(1e-9)):
        assert measure.point_cell(1) == 4
        numbers, positions, _ = measure.points(STREAM, box(4.0, x=range(-30, 30)))
        assert numbers.shape == (0,) and positions.shape == (0, 1)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (m.Stable(1.5), r"Stable .* Exact\(\) .* Step\(\)"),
        (m.Poisson(1) + m.Gamma(1), "Gamma is not a sum over separate points"),
        (m.Inhomogeneous(m.Gamma(1), STRIPES), "Gamma is not"),
        (m.Inhomogeneous(m.Poisson(1), lambda x: 1), "give it maximum="),
    ],
)
def test_measures_without_points_say_so(measure, message):
    assert measure.point_cell(1) is None
    with pytest.raises(ValueError, match=message):
        measure.points(STREAM, box(x=range(3)))


def test_a_density_above_its_maximum_is_an_error():
    measure = m.Inhomogeneous(m.Poisson(1e-9), lambda x: x["x"], maximum=2)
    with pytest.raises(ValueError, match=r"between 0 and 2 .* raise maximum="):
        measure.points(STREAM, box(x=range(3)))
