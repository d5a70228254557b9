import contextlib
import os
import pty
import signal

import psutil
import pytest
import xarray as xr

import dfield
from dfield._cli.cluster import Cluster
from dfield._cli.main import main
from tests.storage.processes import Processes, wait_for
from tests.storage.stores import SPEC, contents, stamps, status


@pytest.fixture
def processes(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A finished store, and a command for which starting a cluster is a failure."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Cluster, "warm_up", lambda _: None)
    monkeypatch.setattr(Cluster, "connect", lambda _: pytest.fail("a cluster was started"))
    (tmp_path / "spec.toml").write_text(SPEC)
    dfield.load_spec("spec.toml").to_zarr("store")
    return tmp_path / "store"


def test_a_log_gets_plain_lines_and_no_warning(processes, tmp_path):
    layout = {"shards": {"y": 32, "x": 48}, "compression": "lz4"}
    dfield.load_spec(tmp_path / "spec.toml").to_zarr(tmp_path / "whole", **layout)
    flags = ("--workers", "2", "--shards", "y=32, x=48", "--compression", "lz4")
    run = processes.dfield("run", "spec.toml", "store", *flags)
    assert run.finish() == 0, run.output
    *progress, last = run.output.splitlines()
    assert all(line.startswith("writing ") for line in progress), run.output
    assert progress[-1].startswith("writing 100%  9/9")
    assert last == "store is complete."
    assert contents(tmp_path / "store") == contents(tmp_path / "whole")


def test_a_terminal_gets_a_bar_that_says_when_a_worker_compiles(processes, tmp_path):
    (tmp_path / "model.py").write_text(
        "import multiprocessing\n"
        "from dfield._compile import compiled\n"
        "def kernel(t, x):\n"
        "    if multiprocessing.parent_process():\n"
        "        compiled(lambda: 1)()\n"
        "    return 1 + 0 * (t['x'] - x['x'])\n"
    )
    (tmp_path / "spec.toml").write_text(
        'kernel = { type = "general", func = "model:kernel", support = { x = [0, 1] } }\n'
        'measure = { type = "gaussian" }\n'
        "grid.x = { start = 0.0, step = 0.25, size = 4 }\n"
    )
    ours, theirs = pty.openpty()
    run = processes.dfield("run", "spec.toml", "store", stderr=theirs, env={"TERM": "xterm"})
    assert run.finish() == 0
    text = os.read(ours, 2**16).decode()
    for end in (ours, theirs):
        os.close(end)
    assert text.count("\n") == 1
    assert ", compiling" in text and "█ 100%  1/1" in text


@pytest.mark.parametrize("how", ["ctrl-c", "terminate", "kill"])
def test_a_huge_run_begins_at_once_and_leaves_no_process_when_stopped(processes, tmp_path, how):
    huge = SPEC.replace("= 90", "= 1000000").replace("= 100 ", "= 1000000 ").replace("16", "256")
    (tmp_path / "spec.toml").write_text(huge)
    run = processes.dfield("run", "spec.toml", "store", "--workers", "1")
    wait_for(lambda: any((tmp_path / "store/field/c").glob("*/?")), run)
    children = psutil.Process(run.pid).children(recursive=True)
    if how == "ctrl-c":
        run.signal_group(signal.SIGINT)
    else:
        getattr(run, how)()
    run.finish()
    wait_for(lambda: not any(map(_alive, children)))
    assert status(tmp_path / "store") == "unfinished"
    if how != "kill":
        said = [line for line in run.output.splitlines() if not line.startswith("writing")]
        advice = "Any finished chunks are kept. To resume, run the same command."
        assert (run.returncode, said) == (130, [advice, "dfield: interrupted"])


def _alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_finished_store_needs_no_cluster(store, capsys):
    before = stamps(store, "")
    (store.parent / "spec.toml").write_text(SPEC.replace("seed = 7", ""))
    assert main(["run", "spec.toml", "store"]) == 0
    assert "nothing was changed" in capsys.readouterr().out
    assert stamps(store, "") == before


@pytest.mark.parametrize(
    ("edit", "words", "message"),
    [
        (("1.5", "1.2"), ["store"], "measure.alpha is 1.5 in the store and 1.2 here"),
        (("1.5", "2.5"), ["store", "--overwrite"], "alpha"),
        (("radius", "radios"), ["store", "--overwrite"], "radios"),
        (("", ""), ["store", "--overwrite", "--shards=z=4"], "dimension in shards"),
        (("", ""), ["store", "--overwrite", "--workers=0"], "--workers"),
        (("", ""), [".", "--overwrite"], "not a dfield store"),
        (("", ""), ["spec.toml", "--overwrite"], "is a file"),
        (("", ""), ["spec.toml/below"], "cannot write"),
        (("", ""), ["s4://bucket/store"], "cannot open s4://bucket/store"),
    ],
)
def test_bad_input_is_refused_before_a_cluster_starts(store, capsys, edit, words, message):
    (store.parent / "spec.toml").write_text(SPEC.replace(*edit))
    before = contents(store.parent)
    assert main(["run", "spec.toml", *words]) == 2
    assert message in capsys.readouterr().err
    assert contents(store.parent) == before


def test_overwrite_replaces_a_store(store, monkeypatch):
    monkeypatch.setattr(Cluster, "connect", lambda _: contextlib.nullcontext())
    (store.parent / "spec.toml").write_text(SPEC.replace("seed = 7", "seed = 8"))
    assert main(["run", "spec.toml", "store", "--overwrite"]) == 0
    assert xr.open_zarr(store).seed == 8
    assert dfield.verify(store)


def test_a_chunk_that_kills_every_worker_ends_the_run(processes, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/fatal.py").write_text(
        "import multiprocessing, os\n"
        "def kernel(t, x):\n"
        "    if multiprocessing.parent_process():\n"
        "        os._exit(1)\n"
        "    return 1 + 0 * (t['x'] - x['x'])\n"
    )
    (tmp_path / "model/spec.toml").write_text(
        'kernel = { type = "general", func = "fatal:kernel", support = { x = [0, 1] } }\n'
        'measure = { type = "gaussian" }\n'
        "grid.x = { start = 0.0, step = 0.25, size = 4 }\n"
    )
    env = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}
    run = processes.dfield("run", "model/spec.toml", "store", "--workers", "1", env=env)
    assert run.finish() == 2
    assert "workers keep dying on the same chunk" in run.output
    assert "Traceback" not in run.output
