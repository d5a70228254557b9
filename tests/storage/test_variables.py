"""Stores of whole models: an array for each variable."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import Axis, Grid, Model, Nugget, Points, Step, kernels, measures, transforms
from dfield._cli.main import main
from dfield._graph.job import Job
from dfield._storage import open_field
from tests.storage.stores import (
    contents,
    crashed_after,
    edit_attributes,
    flip_bit,
    simulation,
    stamps,
    three_variables,
)

#: Written by `three_variables().to_zarr(FORMAT_2)`, and never again.
FORMAT_2 = Path(__file__).with_name("format2") / "variables.zarr"
LINE = Grid(x=Axis(0.0, 1.0, 16))
ROCK = Model(kernels.Pyramid(4.0), measures.Gaussian())


def small(model, domain=LINE, **options):
    arguments = {"method": Step(1.0), "seed": 1, "chunks": {domain.dims[0]: 8}} | options
    return dfield.simulate(model, domain, **arguments)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    store = tmp_path_factory.mktemp("whole")
    three_variables().to_zarr(store)
    return store


@pytest.fixture
def store(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "store")


@pytest.mark.parametrize("options", [{}, {"shards": {"x": 16}, "compression": "zstd"}])
def test_xarray_reads_each_variable_with_its_attributes(tmp_path, options):
    sim, heard = three_variables(realizations=2), []
    sim.to_zarr(tmp_path, progress=lambda *counts: heard.append(counts), **options)
    for found in (xr.open_zarr(tmp_path), open_field(tmp_path)):
        xr.testing.assert_equal(found, sim.to_xarray())
        assert found.porosity.attrs == {"units": "1", "long_name": "porosity"}
        assert (found.field.dtype, found.facies.dtype) == (np.float32, np.int8)
    total = 12 if options else 18
    assert heard == [(done, total) for done in range(total + 1)]
    assert dfield.verify(tmp_path, progress=lambda *counts: heard.append(counts))
    assert heard[-total:] == heard[1 : total + 1]


def test_a_lone_model_with_attributes_stays_format_1(tmp_path):
    small({"field": ROCK}, attrs={"field": {"units": "m"}}).to_zarr(tmp_path)
    found = xr.open_zarr(tmp_path)
    assert (found.attrs["dfield_format_version"], found.field.units) == (1, "m")
    assert "pyramid" in dfield.stored_spec(tmp_path)


def test_only_the_terms_of_what_is_missing_are_computed(store, whole, monkeypatch):
    for key in ("facies/c/0/1", "facies/c/1/0", "porosity/c/1/0"):
        (store / key).unlink()
    kept, calls, block = stamps(store, ""), [], Job.term_block

    def recorded(job, number, region, *noise):
        calls.append((number, region[0].start, region[1].start))
        return block(job, number, region, *noise)

    monkeypatch.setattr("dfield._storage.writing.prove", lambda *_: True)
    monkeypatch.setattr(Job, "term_block", recorded)
    three_variables().to_zarr(store)
    assert sorted(calls) == [(0, 16, 0), (1, 16, 0), (2, 0, 8), (2, 16, 0)]
    assert contents(store) == contents(whole)
    assert [path for path, stamp in kept.items() if stamps(store, "")[path] != stamp] == [
        store / "zarr.json"
    ]


def test_verify_and_repair_know_each_variable(store, whole, capsys):
    flip_bit(store / "facies/c/1/1")
    (store / "porosity/c/0/2").unlink()
    (store / "zarr.json").unlink()
    report = dfield.verify(store)
    assert (report.damaged, report.missing) == (("facies/c/1/1",), ("zarr.json", "porosity/c/0/2"))
    assert main(["verify", str(store)]) == 1
    assert "facies/c/1/1" in capsys.readouterr().out
    three_variables(seed=None).to_zarr(store, repair=True)
    assert contents(store) == contents(whole)


def test_a_store_grows_and_gains_variables(tmp_path):
    three_variables(count=1).to_zarr(tmp_path, shards={"x": 16})
    before = stamps(tmp_path, "porosity/c")
    with pytest.raises(ValueError, match=r"cannot both add .* and change its size"):
        three_variables(rows=40).to_zarr(tmp_path)
    three_variables().to_zarr(tmp_path)
    assert stamps(tmp_path, "porosity/c") == before
    three_variables(rows=40).to_zarr(tmp_path)
    found, expected = xr.open_zarr(tmp_path), three_variables(rows=40).to_xarray()
    xr.testing.assert_allclose(found, expected)
    assert dfield.verify(tmp_path) and expected.attrs.items() <= found.attrs.items()


@pytest.mark.parametrize("change", ["add", "grow", "overwrite"])
def test_a_crash_at_any_write_is_made_good(tmp_path, change):
    first = {"a": transforms.Classes(ROCK, 0.0)}
    model = {"add": first | {"b": ROCK}, "grow": first, "overwrite": ROCK}[change]
    sim = small(model, Grid(x=Axis(0.0, 1.0, 16 if change == "grow" else 12)))
    small(first, Grid(x=Axis(0.0, 1.0, 12))).to_zarr(tmp_path / "old")
    sim.to_zarr(tmp_path / "whole")
    for changes in itertools.count(3):
        store = shutil.copytree(tmp_path / "old", tmp_path / str(changes))
        crashed = crashed_after(changes, sim, store, overwrite=change == "overwrite")
        untouched = contents(store)["zarr.json"] == contents(tmp_path / "old")["zarr.json"]
        sim.to_zarr(store, overwrite=change == "overwrite" and untouched)
        xr.testing.assert_allclose(open_field(store), open_field(tmp_path / "whole"))
        assert dfield.verify(store)
        if not crashed:
            break
    assert changes > 6


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_another_model_is_refused_by_name(tmp_path):
    def shifted(by):
        return {"a": ROCK, "b": ROCK + (lambda t: by * t["x"])}

    small(shifted(1)).to_zarr(tmp_path)
    xr.Dataset({"mine": ("x", np.ones(16))}).to_zarr(tmp_path, mode="a")
    before = contents(tmp_path)
    for model, message in [
        (shifted(2), "variable 'b''s function gives other values"),
        (shifted(1) | {"a": 2 * ROCK}, r"variables\.a\.model is"),
        ({"a": ROCK}, "can only gain some at the end"),
        (dict(reversed(shifted(1).items())), "can only gain some at the end"),
        (ROCK, "a whole model in the store and one Model here"),
        (shifted(1) | {"mine": ROCK}, "already holds something named 'mine'"),
    ]:
        with pytest.raises(ValueError, match=message):
            small(model).to_zarr(tmp_path)
    assert contents(tmp_path) == before


def test_a_term_that_would_change_an_earlier_one_is_not_added(tmp_path):
    unsplit, points = measures.TemperedStable(0.5, rate=1.0), Points(x=[0.0, 3.0])
    wide, narrow = (Model(kernels.Pyramid(width), unsplit, "n") for width in (8.0, 1.0))
    small({"a": wide}, points, method=Step()).to_zarr(tmp_path)
    with pytest.raises(ValueError, match=r"cell\.term 1\.drawn\.x is"):
        small({"a": wide, "b": narrow}, points, method=Step()).to_zarr(tmp_path)


def test_the_proof_covers_every_variable(tmp_path, monkeypatch):
    sim = small({"a": ROCK, "b": transforms.Classes(Nugget(1.0), 0.0)})
    sim.to_zarr(tmp_path)
    monkeypatch.setattr("dfield._operators.white._bits", lambda x: (x + 0.5).view(np.uint64))
    with pytest.raises(ValueError, match="other values than those in b/c/0, b/c/1"):
        sim.to_zarr(tmp_path)


def test_a_lone_store_and_a_whole_one_replace_each_other(store, whole):
    simulation().to_zarr(store, overwrite=True)
    assert list(xr.open_zarr(store)) == ["field"] and not (store / "porosity").exists()
    three_variables().to_zarr(store, overwrite=True)
    assert contents(store) == contents(whole)


def test_format_2_opens_verifies_and_resumes(tmp_path):
    store = shutil.copytree(FORMAT_2, tmp_path / "store")
    kept = open_field(store).load()
    assert dfield.verify(store) and kept.attrs["dfield_format_version"] == 2
    assert json.loads(kept.attrs["model"])["variables"]["field"]["terms"] == [1, 3]
    for name in kept:
        (store / f"{name}/c/0/1").unlink()
    edit_attributes(store, dfield_status="unfinished")
    three_variables().to_zarr(store)
    assert dfield.verify(store)
    xr.testing.assert_allclose(xr.open_zarr(store), kept)
