"""What is written is what plain Zarr and xarray read, and format 1 stays readable."""

import json
import multiprocessing
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore, StorePath

import dfield
from dfield import Axis, Grid, Points, kernels, measures
from dfield._graph import labels
from dfield._storage import layout, open_field
from dfield._storage.array import COMPRESSIONS, StoredArray
from dfield._storage.codec import decode, encode
from tests.storage.stores import contents, edit_attributes, ensemble, simulation, stamps

FORMAT_1 = Path(__file__).with_name("format1")


@st.composite
def arrays(draw):
    def sizes(most):
        return tuple(draw(st.integers(1, most)) for _ in dims)

    dims = ("z", "y", "x")[: draw(st.integers(1, 3))]
    shape, chunks = sizes(7), sizes(4)
    shards = tuple(np.multiply(chunks, sizes(3)).tolist()) if draw(st.booleans()) else None
    dtype = draw(st.sampled_from(["float32", "float64", "int64"]))
    compression = draw(st.sampled_from(COMPRESSIONS))
    return StoredArray("a", dims, shape, dtype, chunks, shards, compression, {})


@given(arrays())
@settings(max_examples=60, derandomize=True, deadline=None)
def test_our_codec_and_zarrs_read_each_others_objects(array):
    values = np.random.default_rng(0).uniform(1, 99, array.shape).astype(array.dtype)
    ours, theirs = {}, {}
    zarr.Array.from_dict(StorePath(MemoryStore(theirs), "a"), array.document())[...] = values
    for index in np.ndindex(*array.grid):
        blocks = [values[region] for _, region in array.regions(index)]
        ours[array.key(index)] = cpu.Buffer(encode(array, index, blocks))
        decoded = decode(array, index, theirs[array.key(index)].as_numpy_array())
        assert all(np.array_equal(*pair) for pair in zip(decoded, blocks, strict=True))
    read = zarr.Array.from_dict(StorePath(MemoryStore(ours), "a"), array.document())
    np.testing.assert_array_equal(read[...], values)
    assert StoredArray.parse("a", json.loads(json.dumps(array.document()))) == array


@pytest.mark.parametrize("shards", [None, (4,)])
@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_every_flipped_bit_and_every_truncation_is_noticed(shards, compression):
    array = StoredArray("a", ("x",), (4,), "float32", (2,), shards, compression, {})
    data = encode(array, (0,), [np.zeros(2, "f4") for _ in array.regions((0,))])
    flips = np.packbits(np.eye(8 * data.size, dtype=np.uint8), axis=1)
    for damaged in [*(data ^ flips), *(data[:size] for size in range(data.size))]:
        with pytest.raises(ValueError):
            list(decode(array, (0,), damaged))


def assert_holds(store, sim):
    expected = sim.to_xarray().assign_attrs(dfield_status="complete")
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(store).load()
        unconsolidated = xr.open_zarr(store, consolidated=False).load()
    xr.testing.assert_identical(plain, unconsolidated)
    del plain.attrs["dfield_store"]
    xr.testing.assert_identical(plain, expected)
    xr.testing.assert_identical(open_field(store), expected)
    assert dfield.verify(store)


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "lz4"}, {"shards": {"realization": 6, "y": 20}, "compression": "zstd"}],
)
def test_the_store_holds_the_bits_of_the_lazy_dataset(tmp_path, halo, options):
    sim = ensemble(range(3, 17, 2), halo=halo, dtype="float32")
    sim.to_zarr(tmp_path, **options)
    assert_holds(tmp_path, sim)


def test_shards_are_whole_chunks_and_fewer_objects(tmp_path):
    simulation().to_zarr(tmp_path, shards={"y": 17, "x": 10**6})
    field = zarr.open_array(tmp_path / "field")
    assert (field.chunks, field.shards, len(stamps(tmp_path))) == ((16, 16), (32, 48), 2)
    assert open_field(tmp_path).field.encoding["chunks"] == (16, 16)


def test_dates_a_crs_and_a_templates_own_labels_are_kept(tmp_path):
    coords = {
        "time": ("time", np.arange("2024-01-01", "2024-01-21", dtype="M8[D]").astype("M8[ns]")),
        "y": ("y", np.arange(30, 0, -1, dtype="int32"), {"units": "m"}),
        "crs": ((), 0, {"crs_wkt": "LOCAL_CS[]"}),
    }
    template = xr.DataArray(np.zeros((20, 30)), coords, ("time", "y"))
    sim = simulation(domain=Grid.like(template, unit="days"), chunks="auto")
    sim.to_zarr(tmp_path)
    assert_holds(tmp_path, sim)
    dataset = xr.open_zarr(tmp_path)
    with warnings.catch_warnings(action="ignore"):  # xarray writes the coordinates again
        dataset.assign(twice=2 * dataset.field)[["twice"]].to_zarr(tmp_path, mode="a")
    assert dfield.verify(tmp_path)


def test_dates_that_are_missing_read_as_not_a_time(tmp_path):
    grid = Grid(time=Axis("2024-01-01", 1.0, 30, unit="hours"))
    simulation(domain=grid, chunks="auto").to_zarr(tmp_path)
    (tmp_path / "time/c/0").unlink()
    assert np.isnat(xr.open_zarr(tmp_path).time.values).all()
    with pytest.raises(OSError, match=r"coordinate 'time'.*dfield verify"):
        open_field(tmp_path)


def test_scattered_points_keep_their_coordinates(tmp_path):
    y, x = np.random.default_rng(1).uniform(0, 20, (2, 25))
    sim = simulation(domain=Points(y=y, x=x), method=dfield.Step(cell=0.5), chunks={"point": 10})
    sim.to_zarr(tmp_path)
    assert_holds(tmp_path, sim)


def test_a_long_axis_is_written_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(labels, "MAX_INDEXED_SIZE", 100)
    monkeypatch.setattr(layout, "_COORDINATE_CHUNK", 64)
    simulation(domain=Grid(x=Axis(3.0, -0.5, 300)), chunks={"x": 128}).to_zarr(tmp_path)
    assert len(stamps(tmp_path, "x/c")) == 5
    np.testing.assert_array_equal(xr.open_zarr(tmp_path).x, 3.0 - 0.5 * np.arange(300))


def test_all_zero_chunks_count_as_written(tmp_path):
    sim = simulation(measure=measures.Gamma(shape=1e-12))
    sim.to_zarr(tmp_path)
    assert len(stamps(tmp_path)) == 9
    assert (xr.open_zarr(tmp_path).field == 0).all()
    assert dfield.verify(tmp_path)


def test_metadata_are_strict_json_that_other_readers_do_not_round(tmp_path):
    simulation(seed=2**100 + 1).to_zarr(tmp_path)

    def small(text):
        assert abs(int(text)) <= 2**53

    for path in tmp_path.rglob("zarr.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail, parse_int=small)
    assert int(xr.open_zarr(tmp_path).attrs["seed"]) == 2**100 + 1


def test_opening_reads_no_chunk_of_the_field(tmp_path):
    simulation().to_zarr(tmp_path)
    (tmp_path / "field/c/1/1").write_bytes(b"rubbish")
    field = open_field(tmp_path).field
    assert np.isfinite(field[:16]).all()
    with pytest.raises(OSError, match="damaged; `dfield verify`"):
        field.load()


def test_opening_refuses_what_it_cannot_vouch_for(tmp_path):
    store = tmp_path / "store"
    with pytest.raises(FileNotFoundError, match="no dfield store"):
        open_field(store)
    assert not store.exists()
    simulation().to_zarr(store)
    edit_attributes(store, dfield_status="unfinished")
    with pytest.raises(ValueError, match="unfinished"):
        open_field(store)
    assert open_field(store, complete=False).attrs["dfield_status"] == "unfinished"
    edit_attributes(store, dfield_format_version=3)
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        open_field(store)


def test_a_store_cannot_name_a_codec(tmp_path):
    simulation().to_zarr(tmp_path)
    root = tmp_path / "zarr.json"
    root.write_text(root.read_text().replace('"crc32c"', '"numcodecs.pickle"'))
    with pytest.raises(ValueError, match="not a dfield store"):
        open_field(tmp_path)


def test_any_local_scheduler_writes_the_same_bytes(tmp_path):
    sim = simulation(kernel=kernels.Stationary(lambda lag: 1 + 0 * lag["x"], radius=8.0))
    # Left to itself, Dask would start a process for each of a run's graphs.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = {"synchronous": {}, "threads": {"num_workers": 3}, "processes": {"pool": pool}}
        for name, own in options.items():
            with dask.config.set(scheduler=name, **own):
                sim.to_zarr(tmp_path / name)
            assert contents(tmp_path / name) == contents(tmp_path / "synchronous")


def test_format_1_opens_verifies_and_resumes(tmp_path):
    store = shutil.copytree(FORMAT_1 / "field.zarr", tmp_path / "field.zarr")
    kept = open_field(store).load()
    assert dfield.verify(store)
    assert kept.field.shape == (3, 20, 24)
    np.testing.assert_array_equal(xr.open_zarr(store).field, kept.field)

    (store / "field/c/0/1/0").unlink()
    edit_attributes(store, dfield_status="unfinished")
    assert dfield.verify(store).missing == ("field/c/0/1/0",)
    dfield.load_spec(FORMAT_1 / "spec.toml").to_zarr(store)
    assert dfield.verify(store)
    # The FFT may round differently on this CPU than on the one that made the store.
    np.testing.assert_allclose(open_field(store).field, kept.field, rtol=1e-9, atol=1e-8)
