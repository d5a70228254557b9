import pytest

import dfield
from dfield._cli.main import main
from tests.storage.stores import SPEC, contents, ensemble, flip_bit, three_variables


@pytest.fixture(autouse=True)
def _in_a_folder_without_a_cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


def test_damage_is_named_and_repaired_from_the_store_alone(tmp_path, capsys):
    ensemble(range(2, 10, 2)).to_zarr("store", shards={"y": 32})
    whole = contents("store")
    assert main(["verify", "store"]) == 0
    assert "store is complete" in capsys.readouterr().out

    for key in ("field/c/0/1/1", "realization/c/0", "y/c/0"):
        flip_bit(tmp_path / "store" / key)
    (tmp_path / "store/field/c/1/0/0").unlink()
    assert main(["verify", "store"]) == 1
    said = capsys.readouterr().out
    for line in ("missing: field/c/1/0/0", "damaged: field/c/0/1/1", "damaged: y/c/0", "--repair"):
        assert line in said

    assert main(["verify", "store", "--repair"]) == 0
    assert contents("store") == whole


def test_a_whole_model_is_planned_and_repaired_from_its_store(tmp_path, capsys):
    three_variables().to_zarr("store")
    whole = contents("store")
    assert main(["spec", "store"]) == 0
    (tmp_path / "spec.toml").write_text(capsys.readouterr().out)
    assert main(["plan", "spec.toml"]) == 0
    assert "porosity" in capsys.readouterr().out
    for options in ([], ["--spec", "spec.toml"]):
        flip_bit(tmp_path / "store/porosity/c/0/0")
        assert main(["verify", "store", "--repair", *options]) == 0
        assert contents("store") == whole


def test_a_users_function_is_repaired_only_from_the_spec(tmp_path, capsys):
    (tmp_path / "ramps.py").write_text("def ramp(lag):\n    return 20 + lag['x'] + lag['y']\n")
    spec = SPEC.replace('"epanechnikov"', '"stationary", func = "ramps:ramp"')
    (tmp_path / "spec.toml").write_text(spec)
    dfield.load_spec("spec.toml").to_zarr("store")
    whole = contents("store")
    flip_bit(tmp_path / "store/field/c/0/0")
    assert main(["verify", "store", "--repair"]) == 2
    assert "--spec" in capsys.readouterr().err
    assert main(["verify", "store", "--repair", "--spec", "spec.toml"]) == 0
    assert contents("store") == whole


def test_repairing_never_extends(tmp_path, capsys):
    (tmp_path / "spec.toml").write_text("realizations = 2" + SPEC)
    dfield.load_spec("spec.toml").to_zarr("store")
    (tmp_path / "spec.toml").write_text("realizations = 3" + SPEC)
    assert main(["verify", "store", "--repair", "--spec", "spec.toml"]) == 2
    assert "realizations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent"], "no dfield store"),
        (["absent", "--repair"], "no dfield store"),
        (["absent", "--spec", "spec.toml"], "add --repair"),
    ],
)
def test_bad_input_creates_nothing(tmp_path, capsys, words, message):
    assert main(["verify", *words]) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
