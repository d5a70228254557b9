"""What `check` reads, how much of it at a time, and what it refuses."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from dfield import Axis, Grid, Simulation, check, kernels, measures
from dfield._check import field as tiles
from dfield._storage import reading
from tests.check.rates import CASES, STABLE, grid, simulation

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")


@pytest.fixture
def stored(tmp_path):
    sim = Simulation(kernels.Ball(3.0), STABLE, grid(2**17), seed=1, chunks={"x": 2**14})
    sim.to_zarr(tmp_path / "field.zarr")
    return sim, tmp_path / "field.zarr"


def test_a_store_and_its_dataset_agree(stored):
    sim, store = stored
    report = check(store)
    assert report and report == check(sim.to_xarray()) == check(sim.to_xarray().field, model=sim)


def test_the_comparisons_are_what_they_claim(stored):
    """Against the plain mean, and the stable law's closed form for a box of six cells."""
    sim, store = stored
    values = sim.to_xarray().field.values
    samples = {"X": (values, 6), "X(x+2) − X": (values[2:] - values[:-2], 4)}
    rows = [row for row in check(store).comparisons if row.quantity in samples]
    assert len(rows) == 10
    for row in rows:
        sample, cells = samples[row.quantity]
        assert row.measured == pytest.approx(np.exp(1j * row.u * sample).mean(), abs=1e-6)
        assert row.expected == pytest.approx(np.exp(-cells * row.u**1.5))


@pytest.mark.parametrize("name", ["Gaussian, 2-D", "stable 1.5, 2-D", "Lévy process"])
def test_small_tiles_see_the_same_values(name, monkeypatch):
    dataset = simulation(*CASES[name]).to_xarray().load()
    whole = check(dataset)
    monkeypatch.setattr(tiles, "TILE_VALUES", 2**12)
    tiled = check(dataset.transpose())
    assert tiled.verdict == "pass"
    for one, other in zip(whole.comparisons[:5], tiled.comparisons, strict=False):
        assert one.measured == pytest.approx(other.measured)


def test_memory_follows_the_tile_and_not_the_store(tmp_path, monkeypatch):
    chunks = {"y": 256, "x": 256}
    sim = Simulation(kernels.Ball(8.0), STABLE, grid(2048, 2048), seed=1, chunks=chunks)
    sim.to_zarr(tmp_path / "field.zarr")
    monkeypatch.setattr(tiles, "TILE_VALUES", 2**16)
    tracemalloc.start()
    try:
        assert check(tmp_path / "field.zarr", model=sim)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**22 / 4
    finally:
        tracemalloc.stop()


def test_missing_and_damaged_chunks_fail(stored):
    _, store = stored
    chunk = store / "field" / "c" / "3"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    assert "FAIL" in str(check(store)) and "damaged" in check(store).reason
    chunk.unlink()
    assert str(check(store)).startswith(f"FAIL: the value at index [x={3 * 2**14}] is nan")


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"oops")])
def test_a_missing_or_damaged_coordinate_fails(stored, monkeypatch, harm, long):
    _, store = stored
    if long:
        monkeypatch.setattr(reading, "MAX_INDEXED_SIZE", 100)
    harm(store / "x/c/0")
    report = check(store)
    assert report.verdict == "fail"
    assert "coordinate 'x'" in report.reason and "dfield verify" in report.reason


def test_an_unfinished_store_fails_even_with_every_chunk(stored):
    _, store = stored
    metadata = store / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"complete"', '"unfinished"'))
    assert str(check(store)).startswith("FAIL: the store is unfinished")


@pytest.mark.parametrize("name", ["Gaussian, 2-D", "Lévy process"])
def test_one_infinity_anywhere_fails(name):
    dataset = simulation(*CASES[name]).to_xarray().load()
    dataset.field.values.flat[-1] = np.inf
    assert "is inf" in check(dataset).reason


def test_a_users_function_needs_the_model():
    sim = Simulation(
        kernels.Stationary(lambda lag: 1 + 0 * lag["x"], 3), STABLE, grid(2**17), seed=1
    )
    with pytest.raises(ValueError, match="give the spec file"):
        check(sim.to_xarray())
    assert check(sim.to_xarray(), model=sim)


def test_refusals(stored):
    sim, store = stored
    dataset = sim.to_xarray()
    elsewhere = Simulation(sim.kernel, measures.Gaussian(), Grid(x=Axis(1, 1, 2**17)))
    for source, options, message in [
        (dataset.isel(x=slice(10)), {}, "check the whole field"),
        (dataset.drop_attrs(), {}, "the model is unknown"),
        (dataset.rename(field="rain"), {}, "no variable 'field'"),
        (sim, {}, "to_xarray"),
        (store, {"model": elsewhere}, "differ in their coordinate 'x'"),
        (store, {"model": "field.toml"}, "must be a Simulation"),
        (store, {"false_alarm": 0}, "false_alarm must be between"),
        (store, {"sensitivity": -1}, "sensitivity must be positive"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            check(source, **options)
