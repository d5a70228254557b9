"""The tree as a whole. The laws of its splits are in tests/measures/test_splits.py."""

import hashlib
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from dfield import measures as m
from dfield._geometry.cells import Cells
from dfield._operators import tree as module
from dfield._operators.tree import Tree
from dfield._random.stream import Stream
from dfield.measures import _summed

NAMES = ("x", "y", "z", "t")
SPLIT = {
    "gaussian": m.Gaussian(1, 2),
    "gamma": m.Gamma(0.3, 2),
    "gamma tiny": m.Gamma(1e-12),
    "poisson": m.Poisson(40),
    "inverse gaussian": m.InverseGaussian(2, 3),
    "nig": m.NormalInverseGaussian(2, 1, 0.5, 0.3),
    "variance gamma": m.VarianceGamma(1, 0.5, 0.3, 0.1),
    "negative binomial": m.NegativeBinomial(20, 0.3),
    "stable": m.Stable(1.5, -0.5, 2),
    "stable 0.3": m.Stable(0.3, 1),
    "stable 0.9": m.Stable(0.9, 1),
    "stable 1": m.Stable(1, 0.5),
    "stable 2": m.Stable(2),
    "sum": m.Gamma(1) + m.Gamma(1),
}
#: The stream is kept for good. These must be the same on every machine.
PINNED = {
    "gaussian": "4840ab59e918a205",
    "gamma": "2f39b4983cfb5354",
    "gamma tiny": "aef4974ae5a0e143",
    "poisson": "4e0e16a592e4087c",
    "inverse gaussian": "86fbf099257c0838",
    "nig": "6842c9d443e173c6",
    "variance gamma": "4be5f18ff11abecc",
    "negative binomial": "6649edf8abab7318",
    "stable": "afa64440d734b967",
    "stable 0.3": "add5548c239b9712",
    "stable 0.9": "c6e734c5eb195f63",
    "stable 1": "a028280436921e7d",
    "stable 2": "19af608251134bca",
    "sum": "4cbed08a3b2cdf42",
}


@dataclass(frozen=True)
class Skellam(m.Measure):
    def sample(self, random, volume):
        return random.poisson(volume) - random.poisson(volume)

    def cumulant(self, u):
        return 2 * (np.cos(u) - 1)


class Doubled(m.Gaussian):
    def draw_on(self, stream, cells, volume):
        return 2 * super().draw_on(stream, cells, volume)


SUMMED = {
    "compound": m.CompoundPoisson(3, stats.expon()),
    "inhomogeneous": m.Inhomogeneous(m.Gamma(2), lambda x: 1 + x["x"] ** 2),
    "varying beta": m.Stable(1.5, lambda x: np.tanh(x["x"])),
    "user's": Skellam(),
    "user's subclass": Doubled(),
}


def make(measure, dimensions, realizations=range(2), finest=-2):
    cell = (0.9, 0.3, 1.7, 1.0)[:dimensions]
    return Tree(measure, NAMES[:dimensions], cell, finest, Stream(7, realizations))


def at(tree, level, *sets):
    return dict(tree.levels({level: sets}))[level]


def by_parent(values):
    """The children of each cell, along a new last axis."""
    dimensions = values.ndim - 1
    values = values.reshape(len(values), *(n for k in values.shape[1:] for n in (k // 2, 2)))
    values = np.moveaxis(values, range(2, 2 * dimensions + 1, 2), range(-dimensions, 0))
    return values.reshape(*values.shape[: dimensions + 1], -1)


@pytest.mark.parametrize("name", SPLIT)
@pytest.mark.parametrize(
    ("dimensions", "level", "start"),
    [(1, 130, -3), (1, 0, 2**61 - 6), *((d, k, -3) for d in (2, 3, 4) for k in (-1, 0, 1, 5))],
)
def test_parents_are_the_sums_of_their_children(name, dimensions, level, start):
    tree = make(SPLIT[name], dimensions)
    parents = at(tree, level, *[range(start, start + 6)] * dimensions)
    children = by_parent(at(tree, level - 1, *[range(2 * start, 2 * start + 12)] * dimensions))
    assert np.isfinite(children).all()
    exact = name in ("poisson", "negative binomial") and parents.max() < 2**53
    allowed = 0 if exact else 2.0**-51 * dimensions * np.abs(children).sum(axis=-1)
    assert (np.abs(children.sum(axis=-1) - parents) <= allowed).all()
    assert children.min() >= 0 or not tree.measure.nonnegative


def test_poisson_counts_past_2_to_the_53_add_up_exactly():
    tree = make(m.Poisson(2.0**53 / 0.9), 1)
    parents, children = at(tree, 1, range(2, 500))[0], at(tree, 0, range(4, 1000))[0]
    counts = children.astype(np.int64)
    assert counts.min() < 2**53 < counts.max()
    assert np.array_equal(counts[::2] + counts[1::2], parents.astype(np.int64))


def some_of(whole, random):
    start, stop = np.sort(random.choice(len(whole) + 1, 2, replace=False))
    kind = random.integers(3)
    if kind < 2:
        return whole[start : stop : 1 + 2 * kind]
    return np.sort(random.choice(np.array(whole), min(stop, 40), replace=False))


@pytest.mark.parametrize("name", [*SPLIT, "compound", "inhomogeneous"])
@pytest.mark.parametrize(("dimensions", "reach"), [(1, 2500), (2, 35), (3, 6), (4, 3)])
def test_values_do_not_depend_on_what_else_is_read(name, dimensions, reach):
    levels = (6, 3, 2, 0, -2) if name in SPLIT else (-1, -2)
    tree, random = make((SPLIT | SUMMED)[name], dimensions, range(3)), np.random.default_rng(1)
    whole = range(-reach, reach + 1)
    full = {level: at(tree, level, *[whole] * dimensions) for level in levels}
    for _ in range(8 if name in SPLIT else 2):
        chosen = random.choice(levels, random.integers(1, len(levels) + 1), replace=False)
        wanted = {k: [some_of(whole, random) for _ in range(dimensions)] for k in chosen}
        found = []
        for level, values in make(tree.measure, dimensions, range(0, 3, 2)).levels(wanted):
            places = (np.array(indices) + reach for indices in wanted[level])
            assert np.array_equal(values, full[level][np.ix_([0, 2], *places)])
            assert values.flags.c_contiguous
            values[...] = np.nan  # the caller's to change
            found.append(level)
        assert found == sorted(chosen, reverse=True)


@pytest.mark.parametrize("name", ["gaussian", "nig", "stable", "compound"])
def test_batches_change_no_bits(name, monkeypatch):
    tree = make((SPLIT | SUMMED)[name], 2)
    wanted = dict.fromkeys((7, 4, 1) if name in SPLIT else (1,), (range(-3, 2), range(-1, 1)))
    expected = dict(tree.levels(wanted))
    monkeypatch.setattr(module, "_BATCH", 100)
    monkeypatch.setattr(_summed, "_BATCH", 40)
    assert all(np.array_equal(values, expected[k]) for k, values in tree.levels(wanted))


@pytest.mark.parametrize("name", ["gaussian", "stable", "poisson"])
def test_graded_cells_cost_their_own_size_out_to_the_largest_indices(name):
    tree = make(SPLIT[name], 2, range(1))
    wanted = {
        k: (((np.arange(-3, 4) << 60 - k)[:, None] + np.arange(-3, 4)).ravel(),) * 2
        for k in range(50)
    }
    wanted[0] = tuple(np.r_[-(2**62), indices, 2**62] for indices in wanted[0])
    values = dict(tree.levels(wanted))[0]
    assert values[0, 0, -1] == tree.read((range(-(2**62), 1 - 2**62), range(2**62, 2**62 + 1)))
    assert np.array_equal(values[:, 22:29, 22:29], tree.read((range(-3, 4),) * 2))


def test_a_descent_holds_little_more_than_two_levels():
    tree, wanted = make(m.Gaussian(), 2, range(1)), dict.fromkeys(range(30), (range(300),) * 2)
    size = tree.read(wanted[0]).nbytes
    tracemalloc.start()
    try:
        for _, values in tree.levels(wanted):
            del values
        assert tracemalloc.get_traced_memory()[1] < 3 * size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", [*SPLIT, "compound"])
@pytest.mark.parametrize("k", [-9, 1, 20])
def test_a_finer_grid_zooms_into_the_same_realisation(name, k):
    tree, box = make((SPLIT | SUMMED)[name], 2), (range(-5, 4), range(-2, 9))
    finer = replace(tree, cell=tuple(side / 2**k for side in tree.cell), finest=tree.finest + k)
    assert np.array_equal(at(finer, k, *box), tree.read(box))


def digest(measure):
    found = hashlib.sha256()
    for dimensions, reach in ((1, 3000), (3, 5)):
        wanted = dict.fromkeys((60, 1, -3), (range(-reach, reach),) * dimensions)
        for _, values in make(measure, dimensions).levels(wanted):
            found.update(values.astype("<f8").tobytes())
    return found.hexdigest()[:16]


@pytest.mark.parametrize("name", SPLIT)
def test_the_stream_is_pinned(name):
    assert digest(SPLIT[name]) == PINNED[name]


@pytest.mark.parametrize("name", SUMMED)
def test_a_measure_without_a_split_is_summed_from_its_plain_draws(name):
    tree, box = make(SUMMED[name], 2), (range(-6, 10), range(2, 8))
    assert not tree.measure._splits
    plain = tree.measure.draw(tree.stream, Cells(tree.names, (0.9 / 4, 0.3 / 4), box))
    found = dict(tree.levels({-2: box, -1: (range(-3, 5), range(1, 4))}))
    assert np.array_equal(found[-2], plain)
    np.testing.assert_allclose(found[-1], by_parent(plain).sum(axis=-1), rtol=1e-12)


def test_graded_cells_are_summed_in_few_draws(monkeypatch):
    tree, indices = make(Skellam(), 1), (32 * np.arange(200)[:, None] + np.arange(3)).ravel()[1:]
    expected, draws, draw = at(tree, -1, range(6400))[:, indices], [], Skellam.draw
    monkeypatch.setattr(Skellam, "draw", lambda *given: draws.append(0) or draw(*given))
    assert np.array_equal(at(tree, -1, indices), expected)
    assert len(draws) == 6


def test_a_sum_is_taken_term_by_term():
    terms, box = (m.Gaussian(), SUMMED["compound"]), (range(-4, 9),)
    tree = make(m.Sum(terms), 1)
    one, other = (
        replace(tree, measure=term, stream=tree.stream.branch(k)).read(box)
        for k, term in enumerate(terms)
    )
    assert np.array_equal(tree.read(box), one + other)
    assert not tree.measure._splits
    assert all(measure._splits for measure in SPLIT.values())


def test_empty_sets_give_empty_arrays():
    tree = make(m.Gaussian(), 2)
    found = dict(tree.levels({1: (range(0), range(3)), 0: (range(2), range(3))}))
    assert [values.shape for values in found.values()] == [(2, 0, 3), (2, 2, 3)]
    assert make(m.Gaussian(), 2, range(0)).read((range(2), range(3))).shape == (0, 2, 3)
    assert not list(tree.levels({}))


@pytest.mark.parametrize(
    ("measure", "level", "sets", "message"),
    [
        (m.Gaussian(), 0, [range(2)] * 2, "for each of"),
        (m.Gaussian(), 0, [np.array([1, 1])], "rising"),
        (m.Gaussian(), 0, [np.array([1.0, 2.0])], "int64"),
        (m.Gaussian(), 0, [range(2, 0, -1)], "rising"),
        (m.Gaussian(), 0, [range(2**62, 2**62 + 2)], "within 2.62"),
        (m.Gaussian(), 2000, [range(2)], "smaller cells"),
        (m.Stable(0.1), 130, [range(2)], "smaller cells"),
        (m.Stable(0.1), -130, [range(2)], "larger cells"),
        (Skellam(), -3, [range(2)], "lower `finest`"),
        (Skellam(), 70, [range(1)], "within 2.62"),
    ],
)
def test_what_cannot_be_read_is_refused(measure, level, sets, message):
    with pytest.raises(ValueError, match=message):
        at(make(measure, 1), level, *sets)
