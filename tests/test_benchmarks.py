"""The harness that times a case against its peer, and the jobs that it times."""

import importlib
import itertools
import pkgutil
import subprocess

import pytest

import benchmarks
from benchmarks import __main__ as harness
from benchmarks import sides
from benchmarks.cases import Case, cases
from benchmarks.sides import Failure, Timing


def scripted(name, seconds, log, compiles=False):
    times = itertools.chain(seconds, itertools.repeat(seconds[-1]))

    def run():
        log.append(name)
        return Timing(next(times), 100.0, compiles)

    return run


def test_sides_take_turns_and_the_row_has_the_median_ratio_and_its_range():
    log = []
    ours, peer = scripted("o", [30, 1, 2, 4], log, True), scripted("p", [9, 123, 2, 5.04], log)
    pairs = harness.alternate(ours, peer, 3)
    assert "".join(log) == "op" * 4
    row = harness.row(Case("name", "Ours", (), "Theirs", ()), pairs)
    assert row == "| Ours | 2.0 | 100 | Theirs | 5.0 | 100 | 1.3× | 1.0–120 |"


@pytest.mark.parametrize(("seconds", "rounds", "runs"), [(0.1, 9, 10), (40, 3, 3)])
def test_a_slow_peer_runs_three_times(seconds, rounds, runs):
    log = []
    pairs = harness.alternate(scripted("o", [0.1], log, True), scripted("p", [seconds], log))
    assert (len(pairs), log.count("p")) == (rounds, runs)


def test_a_failure_loses_no_other_row(monkeypatch, capsys):
    script = ("peers.circulant_embedding", 64, 0.3)
    table = [
        Case("broken", "Broken", ("fresh.missing",), "Peer", script),
        Case("unwanted", "Unwanted", script, "Peer", script),
        Case("sound", "Sound", script, "Peer", script),
    ]
    monkeypatch.setattr(harness, "tables", lambda shrink: {"Heading": table})
    monkeypatch.setattr(harness, "cases", lambda: table)
    assert harness.main(["broken", "s*", "--rounds", "1"]) == 1
    out, err = capsys.readouterr()
    header, _, broken, sound = (line for line in out.splitlines() if line.startswith("|"))
    assert "failed" in broken and sound.startswith("| Sound |") and "×" in sound
    assert header.count("|") == broken.count("|") == sound.count("|")
    assert "has no attribute 'missing'" in err


def test_a_released_peer_comes_from_history_or_says_why_not(tmp_path, monkeypatch):
    git = ["git", "-C", str(tmp_path), "-c", "user.name=test", "-c", "user.email=test@invalid"]
    (tmp_path / "dfield").mkdir()
    (tmp_path / "dfield/__init__.py").write_text("raise ImportError('as committed')")
    for words in (["init"], ["add", "."], ["commit", "-m", "Start"], ["tag", "then"]):
        subprocess.run([*git, *words], check=True, capture_output=True)
    (tmp_path / "dfield/__init__.py").write_text("raise ImportError('as edited')")
    (tmp_path / "benchmarks").symlink_to(sides.ROOT / "benchmarks")
    monkeypatch.setattr(sides, "ROOT", tmp_path)
    monkeypatch.setattr(sides, "RELEASED", "then")
    with (
        sides.started(("released.gamma", 8), 1, 60) as run,
        pytest.raises(Failure, match="as committed"),
    ):
        run()
    with pytest.raises(Failure, match=r"0123abc.*unshallow"):
        sides.checkout("0123abc")


def test_every_case_has_a_name_of_its_own_and_no_other_is_taken(capsys):
    names = [case.name for case in cases()]
    assert len(set(names)) == len(names)
    with pytest.raises(SystemExit):
        harness.main(["stable", "stabel"])
    assert "no case is named 'stabel'" in capsys.readouterr().err


IN_PROCESS = [c for c in cases(32) if c.cores == 1 and c.ours[0].startswith("ours.")]


@pytest.mark.parametrize("case", IN_PROCESS, ids=lambda c: c.name)
def test_our_side_of_each_benchmark_runs(case):
    name, *arguments = case.ours
    job = getattr(importlib.import_module("benchmarks.ours"), name.split(".")[1])(*arguments)
    assert job().std() > 0


def test_every_script_finds_what_it_imports():
    """They use private names, and most are too slow to be run here."""
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    assert "growth" in names
    for name in names:
        importlib.import_module(f"benchmarks.{name}")
