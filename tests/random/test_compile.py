import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
import pytest

import dfield
from dfield._random import gamma, gaussian, stable
from dfield._random.counters import counters
from dfield._random.stream import Stream

ONE = np.ones(1)
SAMPLERS = {
    "stable": (stable._fill, (1.5, ONE, ONE / 4, ONE)),
    "gaussian": (gaussian._fill, (ONE, ONE)),
    "gamma": (gamma._fill_small, (ONE / 100, 1.0)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers_release_the_gil(name):
    """Only then can another thread ever see the output half filled."""
    sampler, parameters = SAMPLERS[name]
    cells, seen = counters(Stream(1, range(1)), (range(2**23),)), False
    sampler(cells, *parameters, np.empty(1))  # compiling holds the GIL
    for _ in range(20):
        out = np.full(2**23, np.inf)
        thread = threading.Thread(target=sampler, args=(cells, *parameters, out))
        thread.start()
        while thread.is_alive() and not seen:
            seen = out[0] < np.inf and out[-1] == np.inf
        thread.join()
        if seen:
            break
    assert seen


@pytest.mark.parametrize(("name", "divisions"), [("stable", 3), ("gaussian", 1), ("gamma", 6)])
def test_every_loop_with_a_division_is_vectorised(name, divisions):
    if numba.config.CPU_NAME or not llvmlite.binding.get_host_cpu_features().get("fma"):
        pytest.skip("needs an x86 processor with fused multiply-add")
    sampler, parameters = SAMPLERS[name]
    fresh = numba.njit(error_model="numpy")(sampler.py_func)  # cached code cannot be inspected
    fresh(counters(Stream(1, range(1)), (range(1),)), *parameters, np.empty(1))
    assert fresh.inspect_llvm(fresh.signatures[0]).count("fdiv <") >= divisions


@pytest.fixture
def install(tmp_path):
    """A package with compiled functions that take in code from next door, and from further out."""
    package = tmp_path / "dfield"
    (package / "part/deeper").mkdir(parents=True)
    shutil.copytree(Path(dfield.__file__).with_name("_compile"), package / "_compile")
    (package / "__init__.py").touch()
    (package / "part/inner.py").write_text(
        "from dfield._compile import inlined\n@inlined\ndef inner():\n    return 1\n"
    )
    for name in ("part/near.py", "part/deeper/far.py"):
        (package / name).write_text(
            "from dfield._compile import compiled\nfrom dfield.part.inner import inner\n"
            "@compiled\ndef outer():\n    return inner()\n"
            "print(outer(), len(outer.stats.cache_hits), end=' ')\n"
        )
    return package


def results_and_cache_hits(package, home):
    code = "import dfield.part.near, dfield.part.deeper.far"
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    env |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    command = [sys.executable, "-B", "-W", "error", "-c", code]
    return subprocess.check_output(command, cwd=package.parent, env=env, text=True).strip()


def test_the_cache_is_used_until_a_file_changes_next_door_or_in_an_outer_folder(install, tmp_path):
    assert [results_and_cache_hits(install, tmp_path) for _ in range(2)] == ["1 0 1 0", "1 1 1 1"]
    inner = install / "part/inner.py"
    inner.write_text(inner.read_text().replace("return 1", "return 2"))
    assert results_and_cache_hits(install, tmp_path) == "2 0 2 0"


def test_a_read_only_install_runs(install, tmp_path):
    # Permissions do not stop root, but a file in the place of a folder stops everyone.
    for folder in ("part", "part/deeper"):
        (install / folder / "__pycache__").touch()
    (tmp_path / "file").touch()
    assert results_and_cache_hits(install, tmp_path / "file") == "1 0 1 0"
    assert not list(tmp_path.rglob("*.bin"))
    assert results_and_cache_hits(install, tmp_path / "home") == "1 0 1 0"
    assert list((tmp_path / "home").rglob("*.bin"))
