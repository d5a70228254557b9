"""Compiled kernels at scattered points, against their formulas in NumPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from dfield import Points, Simulation, Step, kernels, measures
from dfield._methods import nodes
from dfield._operators import weighted
from dfield._weights import Lattice
from tests.twins import field, weighted_sums

HEAVY = measures.Stable(0.4)
#: Those of sums and products must agree to the bit: on a rim, 1e-16 of a huge increment would show.
EXACT = kernels.Epanechnikov, kernels.Ball, kernels.Pyramid, kernels.AmbitCone
FRAMED = [
    lambda size, angle: kernels.Epanechnikov(size, -1.7, angle=angle),
    lambda size, angle: kernels.Ball(size, 0.3, angle=angle),
    lambda size, angle: kernels.Pyramid(size, 1.3, angle=angle),
    lambda size, angle: kernels.Exponential(size, 2.0, angle=angle),
    lambda size, angle: kernels.Gaussian(size, -0.5, angle=angle),
    lambda size, angle: kernels.PowerLaw(size, 3.3, 1.1, angle=angle),
    lambda size, angle: kernels.Matern(2.7, size, 3.0, angle=angle),
]


def plain_weights(kernel, footprints, origin, shape):
    """The kernel's `profile` at each point's nodes, and 0 outside its footprint."""
    lattice, rows = footprints.lattice, []
    offset = {"center": 0.5, "corner": 0.0}[lattice.node]
    for i, corner in enumerate(origin):
        cells = np.moveaxis(np.indices(shape), 0, -1) + corner
        x = (cells - footprints.shift[i] + offset) * lattice.cell
        lag = {n: footprints.integrands.t[n][i] - x[..., a] for a, n in enumerate(lattice.space)}
        own = ((cells >= footprints.first[i]) & (cells < footprints.stop[i])).all(axis=-1)
        rows.append(np.where(own, kernel.profile(lag), 0.0))
    return np.array(rows)


def assert_compiled_as_plain(kernel, space, node, seed):
    rng, d = np.random.default_rng(seed), len(space)
    cell = rng.choice([0.1, 0.25, 0.3], d)
    t = rng.uniform(-50, 50, (6, d))
    t[:3] = np.round(2 * t[:3] / cell) / 2 * cell  # so that rims and peaks fall on nodes
    lattice = Lattice(kernel, space, cell, node, 1.5)
    footprints = lattice.footprints(dict(zip(space, t.T, strict=True)))
    origin = footprints.first + rng.integers(-2, 2, t.shape)
    shape = tuple((footprints.stop - footprints.first).max(axis=0) + 1)
    expected = plain_weights(kernel, footprints, origin, shape)
    assert lattice.compiled and expected.any()
    rtol = 0 if isinstance(kernel, EXACT) else 1e-13
    np.testing.assert_allclose(footprints.weights(origin, shape), expected, rtol=rtol, atol=0)


@pytest.mark.parametrize("make", FRAMED)
@settings(max_examples=15)
@given(
    sizes=st.lists(st.sampled_from([0.5, 0.6, 0.43]), min_size=1, max_size=4),
    angle=st.sampled_from([None, 0, 90, 33.0, (10.0, -50.0, 20.0)]),
    node=st.sampled_from(["center", "corner"]),
    seed=st.integers(0, 99),
)
def test_compiled_weights_are_the_profile_at_the_nodes(make, sizes, angle, node, seed):
    space = tuple("wzyx"[-len(sizes) :])
    angle = angle if len(space) >= (3 if isinstance(angle, tuple) else 2) else None
    assert_compiled_as_plain(make(dict(zip(space, sizes, strict=True)), angle), space, node, seed)


@pytest.mark.parametrize("node", ["center", "corner"])
@pytest.mark.parametrize(
    ("kernel", "space"),
    [
        (kernels.OrnsteinUhlenbeck(0.5, 2.0), ("t",)),
        (kernels.AmbitCone(1.0, 1.5, 0.4), ("y", "time", "x")),
    ],
)
def test_causal_kernels_keep_their_edges(kernel, space, node):
    for seed in range(5):
        assert_compiled_as_plain(kernel, space, node, seed)


def test_a_pole_on_a_node_gets_the_cells_average_and_spoils_no_other_weight():
    def bessel(lag):
        r = np.hypot(lag["y"], lag["x"])
        return r**-0.25 * special.kv(0.25, r)

    points, method = Points(y=[0.35, 0.37], x=[7.05, 7.02]), Step(cell=0.1)
    compiled, plain = (
        Simulation(kernel, measures.Gaussian(), points, method=method)
        for kernel in (kernels.Matern(0.5, 1.0), kernels.Stationary(bessel, 2.0))
    )
    ratios = [(compiled.weights(point=i) / plain.weights(point=i)).values for i in range(2)]
    ratios = np.concatenate([ratio[2:-2, 2:-2].ravel() for ratio in ratios])
    assert ratios.size > 1000
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-9)


@pytest.mark.parametrize("method", ["shape", "profile", "values"])
def test_a_subclass_never_gets_its_parents_compiled_formula(method):
    def doubled(self, *arguments):
        return 2 * getattr(kernels.Epanechnikov, method)(self, *arguments)

    subclass = dataclass(frozen=True)(type("Doubled", (kernels.Epanechnikov,), {method: doubled}))
    points = Points(y=[0.1, 0.7, 30.0], x=[0.2, 0.3, -4.0])
    own, parents = (
        field(Simulation(kind(1.0), measures.Gaussian(), points, method=Step(cell=0.2), seed=1))
        for kind in (subclass, kernels.Epanechnikov)
    )
    np.testing.assert_allclose(own, 2 * parents, rtol=1e-10)


def clustered(dimensions):
    """A crowd, a point that is there twice, and some that stand alone."""
    rng = np.random.default_rng(dimensions)
    places = np.hstack([rng.normal(0, 0.3, (dimensions, 4)), rng.uniform(-2, 2, (dimensions, 2))])
    return Points(**dict(zip("wzyx"[-dimensions:], places[:, [*range(6), 0]], strict=True)))


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_tiles_pools_batches_and_matrices_all_give_the_weighted_sum(d, monkeypatch):
    method = Step(cell=[0.02, 0.11, 0.4, 0.7][d - 1])
    sim = Simulation(
        kernels.Pyramid(1.0), HEAVY, clustered(d), method=method, seed=2, realizations=2
    )
    sums, sizes = weighted_sums(sim)
    for limits in (
        {},
        {"_FEW_CELLS": 0, "_SMALL": 0},
        {"_FEW_CELLS": 0, "_SMALL": 0, "_POOLED": 1500, "_IN_CACHE": 50},
        {"NOISE_AT_ONCE": 150, "_FEW_CELLS": 0, "_SMALL": 0},
        {"_MANY_REALIZATIONS": 1, "_MANY_USES": 0},
        {"_MANY_REALIZATIONS": 1, "_MANY_USES": 3, "_FEW_CELLS": 0, "_SMALL": 0},
    ):
        with monkeypatch.context() as patch:
            for name, value in limits.items():
                patch.setattr(weighted, name, value)
            values = field(sim)
        assert (np.abs(values - sums) <= 1e-13 * sizes).all()


def test_points_far_apart_draw_their_own_cells_and_share_calls_of_the_kernel(monkeypatch):
    drawn, calls, draw = [], [], measures.Gaussian.draw

    def counting(self, stream, cells):
        drawn.append(np.prod(cells.shape))
        return draw(self, stream, cells)

    def func(lag):
        calls.append(1)
        return np.cos(lag["y"] * lag["x"])

    y, x = np.random.default_rng(0).uniform(0, 1e6, (2, 100))
    model = kernels.Stationary(func, 1.0), measures.Gaussian(), Points(y=y, x=x)
    sim = Simulation(*model, method=Step(cell=0.25))
    monkeypatch.setattr(measures.Gaussian, "draw", counting)
    calls.clear()
    field(sim)
    assert sum(drawn) == 100 * 9**2 and len(calls) == 1


@pytest.mark.parametrize("shape", [(50,), (23, 7), (9, 4, 5), (6, 2, 1, 3)])
@pytest.mark.parametrize("s", [0.6, 2.0])
def test_cells_are_chosen_by_their_roughness(shape, s, monkeypatch):
    monkeypatch.setattr(nodes, "_IN_CACHE", 8)
    weights = np.random.default_rng(0).normal(-1, 2, shape)
    padded, inner = np.pad(weights, 1), (slice(1, -1),) * len(shape)
    neighbours = (np.roll(padded, by, a)[inner] for a in range(len(shape)) for by in (1, -1))
    roughness = sum(np.abs(weights - other) ** s for other in neighbours)
    expected = 0.75 * roughness / roughness.sum() + 0.25 / weights.size
    chosen, chances = nodes.choose_cells(weights, s, 1000)
    np.testing.assert_allclose(chances, expected, rtol=1e-4)
    steps = (np.arange(1000) + 0.5) / 1000
    np.testing.assert_array_equal(chosen, np.searchsorted(chances.cumsum(), steps))
