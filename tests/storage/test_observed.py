"""A conditioned field's store holds its observations."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import dfield
from dfield import Axis, Grid, Model, Nugget, Observations, Points, Step, kernels, measures
from dfield._cli.main import main
from dfield._spec import stored_simulation
from tests.storage.stores import contents, crashed_after, edit_attributes, flip_bit, stamps

#: Written by `conditioned().to_zarr(FORMAT_2)`, and never again.
FORMAT_2 = Path(__file__).with_name("format2") / "conditioned.zarr"
ROCK = Model(kernels.Pyramid(4.0), measures.Gaussian())
TIMES = np.array(["2024-01-02", "2024-01-03T06:00:00.000000001", "2024-01-04"], "M8[ns]")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def wells(values=(1.0, -2.0, 0.5), x=(2.0, 4.5, 9.0), error=(0, 0.1, 0), time=TIMES):
    return Observations(values, Points(x=x, time=time, unit="days"), error)


def conditioned(size=12, variables=("rain",), **changes):
    grid = Grid(time=Axis("2024-01-01", 1, 4, unit="days"), x=Axis(0.0, 1.0, size))
    models = {name: ROCK + number for number, name in enumerate(variables)}
    options = {"given": {variables[0]: wells()}, "method": Step(1.0), "seed": 1, "chunks": {"x": 8}}
    return dfield.simulate(models, grid, **options | changes)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    conditioned().to_zarr(store := tmp_path_factory.mktemp("whole"))
    return store


@pytest.fixture
def store(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "store")


@pytest.mark.parametrize("consolidated", [True, False])
def test_xarray_reads_the_field_and_the_observations_apart(whole, consolidated):
    field = xr.open_zarr(whole, consolidated=consolidated)
    xr.testing.assert_equal(field, conditioned().to_xarray())
    found = xr.open_zarr(whole, group="given/rain", consolidated=consolidated)
    columns = {"value": [1.0, -2.0, 0.5], "error": [0, 0.1, 0], "x": [2, 4.5, 9], "time": TIMES}
    expected = xr.Dataset({name: ("observation", line) for name, line in columns.items()})
    xr.testing.assert_equal(found, expected.set_coords(["x", "time"]))
    tree = xr.open_datatree(whole, engine="zarr", consolidated=consolidated)
    assert tree["given/rain"].value.values.tolist() == columns["value"]


def test_a_finished_store_is_left_alone_and_gives_its_own_simulation(store):
    before = stamps(store, "")
    stored_simulation(store).to_zarr(store)
    assert stamps(store, "") == before
    assert dfield.verify(store).objects == len(before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"given": None}, "'rain' is given 3 observations in the store and none here"),
        ({"given": wells((1, np.nan, 0.5))}, "3 observations in the store and 2 here"),
        ({"given": wells((1, -2, 0.6))}, r"x=9.0.*, the value is 0.5 in the store and 0.6 here"),
        ({"given": wells(error=0.1)}, "the error is 0.0 in the store and 0.1 here"),
        ({"given": wells(x=(2, 4, 9))}, "the x is 4.5 in the store and 4.0 here"),
        ({"given": wells((0.5, -2, 1), (9, 4.5, 2), time=TIMES[::-1])}, "in another order"),
    ],
)
def test_other_observations_are_refused_by_name(store, whole, changes, message):
    with pytest.raises(ValueError, match=f"{message}.*`dfield spec STORE`"):
        conditioned(**changes).to_zarr(store)
    assert contents(store) == contents(whole)


def test_verify_finds_damage_and_a_run_with_the_observations_mends_it(store, whole, capsys):
    flip_bit(store / "given/rain/x/c/0")
    (store / "given/rain/error/zarr.json").write_text("{")
    (store / "given/zarr.json").unlink()
    report = dfield.verify(store)
    assert report.damaged == ("given/rain/error/zarr.json", "given/rain/x/c/0")
    assert report.missing == ("given/zarr.json",)
    assert "observations of 'rain' are not sound" in dfield.check(store).reason
    assert main(["verify", str(store), "--repair"]) == 2
    assert "give the spec file (--spec)" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="missing or damaged in the store"):
        assert 'file = ""' in dfield.stored_spec(store)
    conditioned().to_zarr(store, repair=True)
    assert contents(store) == contents(whole)


def test_an_edited_observation_is_found_though_its_checksum_holds(store):
    zarr.open_array(store / "given/rain/value")[0] = 7.0
    assert "given/rain/value/c/0" in dfield.verify(store).damaged


def test_a_store_repairs_itself_after_xarray_has_appended(store, whole):
    xr.Dataset({"mine": ("x", np.ones(12))}).to_zarr(store, mode="a")
    (store / "rain/c/0/1").unlink()
    assert main(["verify", str(store), "--repair"]) == 0
    assert dfield.verify(store)
    xr.testing.assert_allclose(xr.open_zarr(store).rain, xr.open_zarr(whole).rain)
    with pytest.raises(ValueError, match=r"did not write \(mine\)"):
        conditioned().to_zarr(store, overwrite=True)


def test_your_array_among_the_observations_is_never_deleted(store):
    zarr.create_array(store / "given/rain/name", shape=(3,), dtype="i4")
    with pytest.raises(ValueError, match=r"did not write \(given/rain/name\)"):
        conditioned(given=None).to_zarr(store, overwrite=True)


def test_it_grows_and_gains_a_variable(store):
    before = stamps(store, "given")
    conditioned(20).to_zarr(store)
    conditioned(20, ("rain", "snow")).to_zarr(store)
    xr.testing.assert_allclose(xr.open_zarr(store), conditioned(20, ("rain", "snow")).to_xarray())
    assert dfield.verify(store) and stamps(store, "given") == before


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_crash_at_any_write_is_made_good(tmp_path, overwrite):
    def line(name):
        given = Observations([1.0], Points(x=[2.0]))
        return dfield.simulate({name: ROCK}, Grid(x=Axis(0, 1, 4)), given=given, **options)

    options = {"method": Step(1.0), "seed": 1}
    (sim := line("new")).to_zarr(tmp_path / "whole")
    (old := tmp_path / "old").mkdir()
    if overwrite:
        line("old").to_zarr(old)
    for changes in itertools.count(2, 1 if overwrite else 4):
        store = shutil.copytree(old, tmp_path / str(changes))
        crashed = crashed_after(changes, sim, store, overwrite=overwrite)
        untouched = contents(store).get("zarr.json") == contents(old).get("zarr.json")
        sim.to_zarr(store, overwrite=overwrite and untouched)
        assert contents(store) == contents(tmp_path / "whole")
        if not crashed:
            break
    assert changes > 14


def test_overwriting_without_observations_removes_them(store):
    conditioned(given=None).to_zarr(store, overwrite=True)
    assert not (store / "given").exists() and "given" not in xr.open_zarr(store).attrs
    with pytest.raises(ValueError, match="no observations in the store and 3 here"):
        conditioned().to_zarr(store)


def test_the_attribute_is_the_users_own_in_a_store_without_observations(tmp_path):
    conditioned(given=None).to_zarr(tmp_path)
    edit_attributes(tmp_path, given="to Ann")
    conditioned(20, given=None).to_zarr(tmp_path)
    assert dfield.verify(tmp_path) and "given" not in dfield.stored_spec(tmp_path)


def test_format_2_verifies_and_resumes_from_its_own_observations(tmp_path):
    store = shutil.copytree(FORMAT_2, tmp_path / "store")
    kept = xr.open_zarr(store).load()
    assert dfield.verify(store) and kept.rain.sel(time=TIMES[0], x=2).item() == pytest.approx(1)
    (store / "rain/c/0/1").unlink()
    sim = stored_simulation(store)
    assert sim.given["rain"].digest == wells().digest
    sim.to_zarr(store)
    xr.testing.assert_allclose(xr.open_zarr(store), kept)


def test_object_storage(s3):
    url, options = s3.url(), s3.options
    conditioned(given=wells(error=0.2), chunks="auto").to_zarr(url, storage_options=options)
    assert stored_simulation(url, options).given["rain"].digest == wells(error=0.2).digest


def test_a_name_that_the_observations_need_is_refused(tmp_path):
    with pytest.raises(ValueError, match="needs the name 'Given' for its observations"):
        conditioned(variables=("Given",)).to_zarr(tmp_path)


def test_a_refused_whole_model_points_to_its_spec_only_if_that_resumes_it(tmp_path):
    def run(name, model):
        dfield.simulate(model, Grid(x=Axis(0, 1, 4)), method=Step(1.0)).to_zarr(tmp_path / name)

    for name, mean in (("plain", 1.0), ("function", lambda t: t["x"])):
        run(name, ROCK + Nugget(1.0) + mean)
        with pytest.raises(ValueError, match="a different field") as refusal:
            run(name, ROCK + Nugget(2.0) + mean)
        assert ("dfield spec" in str(refusal.value)) == (name == "plain")
