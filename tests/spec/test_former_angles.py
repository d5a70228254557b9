"""A store of dfield 0.1 never gives a spec whose angle would turn another way."""

import json

import pytest
import zarr

from dfield import Axis, Grid, Simulation, check, kernels, load_spec, measures, stored_spec

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")


def written(path, names, kind=kernels.Epanechnikov, sizes=(4, 2, 3), angle=25, version="0.1.0"):
    kernel = kind(dict(zip(names, sizes, strict=False)), angle=angle)
    grid = Grid(**dict.fromkeys(names, Axis(0, 1, 6)))
    Simulation(kernel, measures.Gaussian(), grid, seed=1).to_zarr(path)
    zarr.open_group(path).update_attributes({"dfield_version": version})
    assert json.loads((path / "zarr.json").read_text())["attributes"]["dfield_version"] == version
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"names": ["x", "z"]},
        {"names": ["lon", "lat"], "kind": kernels.Pyramid, "sizes": (2, 2)},
        {"names": ["lon", "lat", "time"]},
        {"names": ["lon", "lat", "depth"], "angle": (10, 20, 30)},
    ],
)
def test_an_angle_that_changed_its_meaning_is_left_blank(options, tmp_path):
    store = written(tmp_path / "old.zarr", **options)
    with pytest.warns(UserWarning, match=f"kernel.angle, .* took '{options['names'][-1]}' for x"):
        (tmp_path / "spec.toml").write_text(stored_spec(store))
    with pytest.raises((TypeError, ValueError), match="angle"):
        load_spec(tmp_path / "spec.toml")
    with pytest.raises(ValueError, match=r"kernel\.angle"):
        check(store)


@pytest.mark.parametrize(
    "options",
    [
        {"names": ["x", "y"]},
        {"names": ["lat", "lon"]},
        {"names": ["x", "z"], "sizes": (3, 3)},
        {"names": ["x", "z"], "angle": 90},
        {"names": ["x", "z"], "angle": None},
        {"names": ["x", "z"], "version": "0.2.0"},
    ],
)
def test_any_other_is_kept(options, tmp_path):
    assert "Fill in" not in stored_spec(written(tmp_path / "old.zarr", **options))
