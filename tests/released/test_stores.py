"""A store of dfield 0.1 goes on with the program that made it, and with no other."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import kernels, measures
from dfield._storage.location import Location
from dfield._storage.manifest import read
from tests.released.stores import PINNED, PROGRAMS, Gamma, Gaussian, Wide, simulation

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")
RECORDS = json.loads(PINNED.read_text())


def begun(store, name, **attrs):
    """A store with the attributes that 0.1 wrote, of which the last chunk is missing."""
    simulation(**PROGRAMS[name]).to_zarr(store)
    assert xr.open_zarr(store).field.values[::5] == pytest.approx(RECORDS[name]["field"], rel=1e-7)
    location = Location(store, None)
    manifest = read(location)
    manifest = replace(manifest, attrs={**manifest.attrs, **RECORDS[name]["attrs"], **attrs})
    manifest.save(location)
    location.put(manifest.backup_key, manifest.as_backup().serialized())
    (store / "field/c/1").unlink()
    return store


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_store_resumes_and_grows(tmp_path, name):
    store = begun(tmp_path / "store", name)
    for size in (16, 24):
        (sim := simulation(size, **PROGRAMS[name])).to_zarr(store)
        assert np.allclose(xr.open_zarr(store).field, sim.to_xarray().field)
    sim.to_zarr(store)
    assert dfield.verify(store)


class Cone(kernels.Epanechnikov):
    def shape(self, squared):
        return 1 - np.sqrt(squared)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("named like ours", {"kernel": Gaussian(2.5)}, "kernel.radius is 2.0 in the store"),
        ("named like ours", {"kernel": type("Gaussian", (Cone,), {})(2.0)}, "other values"),
        ("own __init__", {"kernel": Wide(1.5)}, "kernel.radius is 2.0 in the store and 3.0"),
        (
            "with a density",
            {"measure": measures.Inhomogeneous(Gamma(), lambda x: 1 + 0.7 * np.sin(x["x"]))},
            "measure's function",
        ),
        ("nanoseconds", {"start": "2024-06-01T00:00:00.123457"}, "grid.x.start"),
    ],
)
def test_another_field_is_refused(tmp_path, name, change, message):
    store = begun(tmp_path / "store", name)
    with pytest.raises(ValueError, match=f"holds a different field.*{message}"):
        simulation(**PROGRAMS[name] | change).to_zarr(store)


def test_in_a_later_store_a_plain_name_is_the_built_in(tmp_path):
    store = begun(tmp_path / "store", "named like ours", dfield_version=dfield.__version__)
    with pytest.raises(ValueError, match='kernel is "gaussian" in the store'):
        simulation(**PROGRAMS["named like ours"]).to_zarr(store)
