import collections
import os
import resource
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numba
import pytest
from numba.core import caching

from dfield import _compile
from dfield._compile import compiled
from dfield._compile.events import listening

#: Numba freezes MARK into the code, so a result tells which compilation it came from.
SOURCE = "def marked(x):\n    return MARK\n"
First = collections.namedtuple("Same", "a b")
Second = collections.namedtuple("Same", "b a")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fresh(tmp_path, cache):
    """Makes the function as a new process would have it."""
    path = tmp_path / "tiny.py"
    path.write_text(SOURCE)

    def make(mark):
        code = compile(SOURCE, path, "exec").co_consts[0]
        return compiled(types.FunctionType(code, {"__name__": __name__, "MARK": mark}))

    return make


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_loading_is_not_reported_as_compiling(fresh):
    heard = []
    with listening(lambda _, active: heard.append(active)):
        assert [fresh(1)(0), fresh(2)(0)] == [1, 1]
    assert heard == [True, False]


def flip_a_bit(data):
    """In the machine code, where unpickling would not notice."""
    place = data.index(b"\x7fELF") + 100 if b"\x7fELF" in data else len(data) // 2
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "one bit": flip_a_bit,
}


@pytest.mark.parametrize("how", DAMAGE)
def test_a_damaged_entry_is_compiled_again_and_replaced(fresh, cache, how):
    assert [fresh(1)(0), fresh(2)(0)] == [1, 1]
    for path in files(cache):
        path.write_bytes(DAMAGE[how](path.read_bytes()))
    assert [fresh(3)(0), fresh(4)(0)] == [3, 3]


def test_a_full_disk_leaves_nothing_behind(fresh, cache):
    function, limits = fresh(1), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = function(0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result, files(cache)) == (1, [])


def test_a_folder_that_stops_being_writable_is_done_without(fresh):
    function = fresh(1)
    folder = Path(function.stats.cache_path)
    folder.rmdir()
    folder.touch()  # permissions do not stop root
    assert function(0) == 1


def test_an_entry_in_the_place_of_another_is_refused(fresh, cache, monkeypatch):
    fresh(1)(0)
    (old,) = files(cache)
    monkeypatch.setattr(numba, "__version__", "another")
    assert fresh(2)(0) == 2
    (new,) = set(files(cache)) - {old}
    old.replace(new)
    assert fresh(3)(0) == 3


def test_types_that_print_alike_do_not_share_code(fresh):
    assert str(numba.typeof(First(0, 0))) == str(numba.typeof(Second(0, 0)))
    assert [fresh(1)(First(0, 0)), fresh(2)(Second(0, 0))] == [1, 2]


def test_two_signatures_that_are_saved_at_once_are_both_kept(fresh, monkeypatch):
    """The second is saved just as the first is about to put its file in place."""
    replace, waiting = Path.replace, [fresh(2)]

    def interrupted(path, target):
        if waiting:
            waiting.pop()(0.0)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    fresh(1)(0)
    assert [fresh(3)(0), fresh(3)(0.0)] == [1, 2]


def test_kinds_of_cpu_that_fill_one_cache_at_once_keep_their_own_code(tmp_path, cache):
    # Beside the script, a package of this folder alone, since all of dfield is slow to import.
    shutil.copytree(Path(_compile.__file__).parent, tmp_path / "dfield/_compile")
    (tmp_path / "dfield/__init__.py").touch()
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\nfrom dfield._compile import compiled\nMARK = int(sys.argv[1])\n"
        f"{SOURCE}print(compiled(marked)(0))\n"
    )
    kinds = [
        {"NUMBA_CPU_FEATURES": ""},
        {"NUMBA_CPU_FEATURES": "", "NUMBA_CPU_NAME": "generic"},
        {},
    ]
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}

    def results(marks, folders):
        started = [
            subprocess.Popen(
                [sys.executable, script, str(mark)],
                env=inherited | kind | {"NUMBA_CACHE_DIR": str(folder)},
                stdout=subprocess.PIPE,
            )
            for mark, kind, folder in zip(marks, kinds, folders, strict=True)
        ]
        return [int(process.communicate()[0]) for process in started]

    # The worst of races: each sees an empty cache, and a file of any one may be the last written.
    folders = [tmp_path / name for name in "abc"]
    assert results([1, 2, 3], folders) == [1, 2, 3]
    for folder in folders:
        shutil.copytree(folder, cache, dirs_exist_ok=True)
    assert results([4, 5, 6], [cache] * 3) == [1, 2, 3]


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (caching, "FunctionCache"),
        (caching.Cache, "_index_key"),
        (caching.CompileResultCacheImpl, "reduce"),
        (caching.CompileResultCacheImpl, "rebuild"),
    ],
)
def test_a_numba_with_other_internals_has_no_cache(fresh, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, None)
    assert [fresh(1)(0), fresh(2)(0)] == [1, 2]
