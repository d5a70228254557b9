import numpy as np
import pytest

from dfield import Points, Simulation, Step, kernels, measures
from tests.twins import cube, field

STABLE = measures.Stable(1.5)


def layers(sim):
    return " ".join(sim.to_xarray().field.data.dask.layers)


@pytest.mark.parametrize(
    ("domain", "options", "halo", "reason"),
    [
        (cube(2, 4096), {}, "overlap", "share the noise"),
        (cube(2, 256), {"chunks": {"x": 16}}, "regenerate", "wider than a chunk"),
        (
            cube(2, 4096),
            {"chunks": {"y": 2048, "x": 2048}, "method": Step(0.25)},
            "regenerate",
            "too large",
        ),
        (cube(2, 256), {}, "regenerate", None),
        (Points(x=[1.0]), {}, "regenerate", None),
        (cube(2, 10**6), {}, "regenerate", "past 1,024 chunks"),
        (cube(2, 4096), {"halo": "regenerate"}, "regenerate", "as asked"),
        (Points(x=[1.0]), {"halo": "overlap"}, "regenerate", "over a grid"),
    ],
)
def test_the_plan_says_which_halo_and_why(domain, options, halo, reason):
    sim = Simulation(kernels.Epanechnikov(32), STABLE, domain, **options)
    assert sim.plan.halo == halo
    text = " ".join(str(sim.plan).split())
    assert f'("{halo}")' in text and reason in text if reason else "halo" not in text
    assert ("overlap" in layers(sim)) == (halo == "overlap")


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_building_a_dataset_draws_no_noise(halo, no_computing, monkeypatch):
    monkeypatch.setattr(measures.Stable, "draw", None)
    sim = Simulation(kernels.Epanechnikov(32), STABLE, cube(2, 9000), halo=halo, realizations=2)
    assert sim.to_xarray().field.shape == (2, 9000, 9000)
    assert sim.increments().shape == (2, 9063, 9063)


@pytest.mark.parametrize(("d", "size"), [(2, 10**6), (1, 10**12)])
def test_a_slice_of_a_huge_window_is_that_window_alone(d, size):
    start = size - 5000
    huge = Simulation(kernels.Epanechnikov(32), STABLE, cube(d, size), seed=1).to_xarray()
    part = huge.field[(slice(start, start + 64),) * d].compute()
    small = Simulation(kernels.Epanechnikov(32), STABLE, cube(d, 64, 1.0, start), seed=1)
    np.testing.assert_array_equal(part.x, small.to_xarray().x)
    np.testing.assert_allclose(part, field(small), atol=1e-8)


@pytest.mark.parametrize(
    ("chunks", "message"),
    [
        ({"z": 4}, "one of 'y', 'x'"),
        ({"realization": 1}, "one of 'y', 'x'"),
        ({"x": 0}, r"chunks\['x'\] must be between"),
        ({"x": 2.5}, "whole number"),
        ({"x": (3, 4)}, "add up to"),
        (512, "map dimensions to sizes"),
        ({"y": -1, "x": -1}, "GiB of memory"),
    ],
)
def test_bad_chunks(chunks, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Simulation(kernels.Epanechnikov(32), STABLE, cube(2, 10**6), chunks=chunks)
