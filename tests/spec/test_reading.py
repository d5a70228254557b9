"""Spec files as people save and type them."""

import codecs
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield import Axis, Grid, Step, kernels, load_spec, measures
from dfield._spec.printing import toml
from dfield._spec.text import MAX_SPEC_BYTES

CLEAN = """\
# Größe des Feldes
seed = 7
realizations = 2
dtype = "float32"
chunks = { realization = 1, x = 16 }

[kernel]
type = "epanechnikov"
radius = 8.0

[measure]
type = "normal_inverse_gaussian"
alpha = 1.5
beta = -0.5

[method]
type = "step"

[grid]
x = { start = 0.0, step = 1.0, size = 64, periodic = true, attrs = { code = "007 # True" } }
"""


def assert_clean(sim):
    assert sim.kernel == kernels.Epanechnikov(8.0)
    assert sim.measure == measures.NormalInverseGaussian(1.5, -0.5)
    assert sim.method == Step()
    assert sim.domain == Grid(x=Axis(0, 1, 64, periodic=True, attrs={"code": "007 # True"}))
    field = sim.to_xarray().field
    assert (sim.seed, field.dtype, field.shape) == (7, "float32", (2, 64))
    assert field.data.chunksize == (1, 16)


SAVED = {
    **{name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]},
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "shift-jis": CLEAN.replace("Größe", "表示").encode("shift_jis"),
    "windows": CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
    "fenced": f"```toml\n{CLEAN}```".encode(),
    "classic mac": CLEAN.replace("\n", "\r").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_however_it_was_saved(load, how):
    assert_clean(load(SAVED[how]))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("size = 64", "size = 64.0"),
        ("size = 64", 'size = " 64 "'),
        ("size = 64", "Size = 6.4e1"),
        ("x = 16", 'x = "16.0"'),
        ("seed = 7", 'SEED = "7"'),
        ("realization", "realisation"),
        ("radius = 8.0", "radius = 8"),
        ("radius = 8.0", "radius\u00a0=\u00a08.0"),
        ("-0.5", '"−.5"'),
        ("-0.5", "−0.5"),
        ('"normal_inverse_gaussian"', '"NormalInverseGaussian"'),
        ('"normal_inverse_gaussian"', "'normal inverse-gaussian'"),
        ('"epanechnikov"', "“EPANECHNIKOV”"),
        ('"step"', '"ｓｔｅｐ"'),
        ('"float32"', '"Float32"'),
        ("[kernel]\ntype", "[Kernel]\nType"),
        ("= true", "= True"),
        ("= true", '= "TRUE"'),
        ("step = 1.0", "stop = 63"),
        ("realizations = 2", "realizations = { stop = 2 }"),
    ],
)
def test_however_it_was_typed(load, clean, typed):
    assert clean in CLEAN
    assert_clean(load(CLEAN.replace(clean, typed)))


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("radius", "raduis", r"line 9, kernel.raduis: unknown key .* did you mean 'radius'"),
        ("seed", "sead", r"line 2, sead: .* did you mean 'seed'"),
        ("size", "sise", r"line 20, grid.x.sise: .* did you mean 'size'"),
        ('"step"', '"stepp"', r"line 17, method.type: .* did you mean 'step'"),
        ("radius = 8.0", "", r"line 7, kernel: missing 'radius'"),
        ('type = "step"', "", r"line 16, method: missing 'type'"),
        ("radius = 8.0", "radius = -1", r"line 9, kernel.radius: .*positive"),
        ("radius = 8.0", "radius = nan", r"line 9, kernel.radius: .*nan"),
        ("radius = 8.0", "radius = 8.0\nRadius = 9.0", r"line 10, .*given twice"),
        ("radius = 8.0", "radius = 8.0\nradius = 9.0", r"line 10, .*given twice"),
        ("1.5", "1,5", r"line 13, column 10: .*decimal point"),
        ("1.5", '"1,5"', r"line 13, measure.alpha: .*more than one way"),
        ("1.5", "true", r"line 13, measure.alpha: .*must be a number"),
        ('"step"', "step", r"line 17, .*words go in quotes"),
        ("size = 64", "size = 64.5", r"line 20, grid.x.size: expected a whole number"),
        ("size = 64", "size = 0", r"line 20, grid.x.size: .*between 1"),
        ("size = 64", "size = 10_000_000_000_000", r"grid.x.size: .*1,099,511,627,776"),
        ("size = 64,", "size = 64,\n", r"line 20, .*one line"),
        ("seed = 7", "seed = 1e18", r"line 2, seed: .*write all its digits"),
        ("seed = 7", "seed = -1", r"line 2, seed: "),
        ("x = 16", "z = 16", r"line 5, chunks: .*'z'"),
        ("[method]", "dtype = 'float64'\n[method]", r"line 16, .*inside \[measure\]; move it"),
        ("[grid]", "[points]\nx = [1.0]\n[grid]", r"either \[grid\] or \[points\]"),
        ("= 2\n", "= { stop = 2, step = 0 }\n", r"line 3, realizations: step must be"),
        ("= 7", "= " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_place(load, clean, typed, message):
    with pytest.raises((ValueError, TypeError), match=f"field.toml.*{message}"):
        load(CLEAN.replace(clean, typed))


def test_the_line_is_that_of_the_right_term(load):
    terms = "".join(f'[[measure.terms]]\ntype = "stable"\nalpha = {a}\n' for a in (1.5, 2.5, 1.0))
    with pytest.raises(ValueError, match=r"line 7, measure.terms\[1\].alpha: .*2.5"):
        load(f'measure.type = "sum"\n{terms}[kernel]\ntype = "levy_process"\n[points]\nx = [1]')


def test_a_code_page_is_not_guessed_where_it_matters(load):
    with pytest.raises(ValueError, match=r"line 20: the byte 0xB5 is not UTF-8"):
        load(CLEAN.replace("007", "µm").encode("cp1252"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "missing 'kernel' and 'measure'"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "UTF-16 but breaks off"),
        (b"seed: 7\n", "a spec is TOML"),
    ],
    ids=["empty", "picture", "cut", "yaml"],
)
def test_what_is_no_spec(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_limits(load, tmp_path):
    with pytest.raises(ValueError, match="over the limit of 16 MiB"):
        load(b"#" * (MAX_SPEC_BYTES + 1))
    axes = "".join(f"{name} = {{ start = 0, step = 1, size = 1e6 }}\n" for name in "yzw")
    with pytest.raises(ValueError, match=r"line 19, grid: .*the limit is 1e\+16"):
        load(CLEAN + axes)
    with pytest.raises(ValueError, match="is a folder"):
        load_spec(tmp_path)


@pytest.mark.parametrize(
    "start",
    [
        "2024-06-01T12:00:00",
        '"2024-06-01 12:00"',
        "2024-06-01T14:00:00+02:00",
        '"2024-06-01T12:00Z"',
    ],
)
@pytest.mark.filterwarnings("error")
def test_dates_with_and_without_quotes_and_zones(load, start):
    sim = load(CLEAN.replace("start = 0.0", f'unit = "Hours", start = {start}'))
    assert sim.to_xarray().x[1] == np.datetime64("2024-06-01T13:00")


_TEXT = st.text(st.characters(exclude_categories=["Cs"]), max_size=8)
_VALUES = st.recursive(
    st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False) | _TEXT,
    lambda inner: st.lists(inner, max_size=8) | st.dictionaries(_TEXT, inner, max_size=3),
    max_leaves=12,
)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.dictionaries(_TEXT | st.sampled_from(["kernel", "grid"]), _VALUES, max_size=4))
def test_written_tables_read_back_and_are_ascii(table):
    text = toml(table)
    assert text.isascii()
    assert tomllib.loads(text) == table
