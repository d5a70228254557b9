"""What must not happen to an existing store, or to anything else at its path."""

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats
from zarr.storage import LocalStore, ZipStore

import dfield
from dfield import Axis, Grid, kernels, measures
from tests.storage.stores import contents, edit_attributes, ensemble, simulation, status


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store")
    ensemble(4).to_zarr(path)
    return path


def assert_refused(sim, path, message, error=ValueError, **options):
    before = contents(path)
    with pytest.raises(error, match=message):
        sim.to_zarr(path, **options)
    assert contents(path) == before


Y, X = Axis(0.0, 1.0, 40), Axis(5.0, 1.0, 45)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "seed is 7 in the store and 8 here"),
        ({"measure": measures.Stable(alpha=1.4)}, "measure.alpha is 1.5 in the store and 1.4"),
        ({"measure": measures.Gaussian()}, 'measure is "stable" in the store and "gaussian"'),
        ({"kernel": kernels.Epanechnikov(radius=9.0)}, "kernel.radius is 8.0 in the store and 9"),
        ({"method": dfield.Step(cell=0.5)}, "cell.x is 1.0 in the store and 0.5"),
        ({"method": dfield.Step(node="average")}, "method.node"),
        ({"dtype": "float32"}, 'dtype is "float64" in the store and "float32"'),
        ({"domain": Grid(y=Y, x=Axis(6.0, 1.0, 45))}, "grid.x.start is 5.0 in the store and 6"),
        ({"domain": Grid(x=X, y=Y)}, "order of dimensions"),
        ({"chunks": {"y": 20}}, "chunks.y is 16 in the store and 20"),
        ({"realizations": 3}, "realizations is 4 in the store and 3 here"),
        ({"realizations": range(1, 9)}, r"range\(1, 9\)"),
        ({"realizations": None, "chunks": "auto"}, "realizations is 4 in the store and not given"),
    ],
)
def test_a_different_field_is_refused_with_the_difference_named(store, changes, message):
    assert_refused(ensemble(**{"realizations": 4} | changes), store, message)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"compression": "lz4"}, ValueError, 'compression is "none" in the store and "lz4"'),
        ({"shards": {"y": 32}}, ValueError, "shards is not given in the store"),
        ({"overwrite": True, "compression": "gzip"}, ValueError, "'lz4', 'zstd', got 'gzip'"),
        ({"overwrite": True, "shards": {"z": 8}}, ValueError, "dimension in shards"),
        ({"overwrite": True, "shards": {"y": 0}}, ValueError, "shard size along y"),
        ({"overwrite": True, "shards": (3, 32, 32)}, TypeError, "must map dimensions"),
        ({"overwrite": True, "shards": {"realization": 10**7}}, ValueError, "under 2 GiB"),
        ({"overwrite": True, "repair": True}, ValueError, "only one"),
        ({"overwrite": "no"}, TypeError, "True or False"),
        ({"overwrite": True, "progress": True}, TypeError, "function of"),
        ({"overwrite": True, "worker_timeout": 0}, ValueError, "positive"),
        ({"overwrite": True, "storage_options": {"anon": True}}, ValueError, "go with a URL"),
    ],
)
def test_bad_options_are_refused_before_anything_is_deleted(store, options, error, message):
    assert_refused(ensemble(4), store, message, error, **options)


def test_a_users_function_is_known_by_its_values(tmp_path):
    def bell(width):
        return lambda lag: np.exp(-(lag["x"] ** 2 + lag["y"] ** 2) / width)

    def renamed(lag):
        return np.exp(-(lag["x"] ** 2) / 40) * np.exp(-(lag["y"] ** 2) / 40)

    def using(function):
        return simulation(kernel=kernels.Stationary(function, radius=12.0))

    using(bell(40)).to_zarr(tmp_path)
    assert_refused(using(bell(40.001)), tmp_path, "kernel's function gives other values")
    (tmp_path / "field/c/0/0").unlink()
    using(renamed).to_zarr(tmp_path)
    assert dfield.verify(tmp_path)


def test_a_distribution_is_the_same_however_its_arguments_are_given(tmp_path):
    def using(jumps):
        return simulation(measure=measures.CompoundPoisson(0.01, jumps))

    using(stats.lognorm(0.5)).to_zarr(tmp_path)
    before = contents(tmp_path)
    for jumps in (stats.lognorm(s=0.5), stats.lognorm(0.5, 0, scale=1.0)):
        using(jumps).to_zarr(tmp_path)
    assert contents(tmp_path) == before
    assert_refused(using(stats.lognorm(0.5, 1)), tmp_path, "loc is not given in the store and 1")


def _documents(path, _):
    (path / "thesis.tex").write_text("years of work")


def _other_zarr(path, _):
    zarr.create_group(path).create_array("field", data=np.arange(3))


def _analysis(path, store):
    """It inherits all of the store's attributes."""
    xr.open_zarr(store).isel(x=slice(8)).to_zarr(path, consolidated=False)


def _unreadable(path, _):
    (path / "zarr.json").write_text("[1, 2")


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("fill", [_documents, _other_zarr, _analysis, _unreadable])
def test_a_folder_that_is_not_a_dfield_store_is_never_touched(tmp_path, store, fill, overwrite):
    fill(tmp_path, store)
    assert_refused(simulation(), tmp_path, "choose another path", overwrite=overwrite)


def test_a_file_is_never_touched(tmp_path):
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(ValueError, match="is a file"):
        simulation().to_zarr(tmp_path / "notes", overwrite=True)
    assert contents(tmp_path) == {"notes": b"keep"}


def test_overwriting_deletes_only_what_dfield_wrote(tmp_path):
    ensemble(4).to_zarr(tmp_path / "store")
    (tmp_path / "store/notes.txt").write_text("keep")
    for name in ("store", "fresh"):
        simulation(seed=8).to_zarr(tmp_path / name, overwrite=True)
    assert contents(tmp_path / "store") == contents(tmp_path / "fresh") | {"notes.txt": b"keep"}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_users_additions_survive_an_extension_and_bar_an_overwrite(tmp_path):
    ensemble(4).to_zarr(tmp_path)
    group = zarr.open_group(tmp_path, use_consolidated=False)
    group.create_array("mask", data=np.ones(40), dimension_names=["y"])
    group.attrs["title"] = "mine"
    zarr.consolidate_metadata(tmp_path)
    ensemble(5).to_zarr(tmp_path)
    dataset = xr.open_zarr(tmp_path)
    assert (dataset.title, dataset["mask"].sum(), len(dataset.field)) == ("mine", 40, 5)
    assert_refused(simulation(), tmp_path, r"did not write \(mask\)", overwrite=True)


def test_a_store_cannot_point_an_overwrite_outside_itself(tmp_path):
    store = tmp_path / "store"
    simulation().to_zarr(store)
    record = xr.open_zarr(store).attrs["dfield_store"].replace('"x"', '".."')
    edit_attributes(store, dfield_store=record, dfield_status="clearing")
    assert_refused(simulation(), store, "not a dfield store", overwrite=True)


def test_stores_that_cannot_take_a_run_are_refused(tmp_path):
    with pytest.raises(ValueError, match="read-only"):
        simulation().to_zarr(LocalStore(tmp_path, read_only=True))
    with pytest.raises(TypeError, match="a path, a URL or a Zarr store"):
        simulation().to_zarr(None)
    with pytest.raises(ValueError, match="path is empty"):
        simulation().to_zarr("")
    with pytest.raises(FileNotFoundError, match="to repair"):
        simulation().to_zarr(tmp_path / "typo", repair=True)
    assert not any(tmp_path.iterdir())
    with pytest.raises(ValueError, match="cannot list and replace"):
        simulation().to_zarr(ZipStore(tmp_path / "field.zip", mode="w"))


def test_an_overflow_ends_the_run_and_leaves_the_store_unfinished(tmp_path):
    kernel = kernels.Epanechnikov(radius=8.0, amplitude=1e37)
    with pytest.raises(OverflowError, match=r"too large for float32 in the chunk \[y="):
        simulation(kernel=kernel, dtype="float32").to_zarr(tmp_path)
    assert status(tmp_path) == "unfinished"
