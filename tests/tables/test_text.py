"""Text files as people save them give the clean result, or a message that names the cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield import Observations

CLEAN = "name,x,y,rain\nZürich,1200.5,30.25,1.5\nB,15400,-4.125,\nC,3.5,7,12.25\nD,4.5,8,0\n"
GERMAN = "name;x;y;rain\nZürich;1.200,5;30,25;1,5\nB;15.400;-4,125;\nC;3,5;7;12,25\nD;4,5;8;0\n"
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, value="rain", axes=("y", "x"), **options):
        path = tmp_path / "gauges.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Observations.from_table(path, value, axes, **options)

    return read


SAME = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "spaces in thousands": GERMAN.replace(".", "\u202f"),
    "apostrophes in thousands": CLEAN.replace("1200", "1'200"),
    "commas in thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
    "spaces and decimal commas": GERMAN.replace(";\n", ";NA\n").replace(";", " "),
    "tabs that align": CLEAN.replace(",\n", ",-\n").replace("C,", "C,,").replace(",", "\t"),
    "numpy's header": "# x y rain\n1200.5 30.25 1.5\n1 2 nan\n3.5 7 12.25 # wet\n4.5 8 0\n",
    "gslib": "Rain\n3\nx\ny\nrain\n1200.5 30.25 1.5\n1 2 nan\n3.5 7 1.225D1\n4.5 8 0\n",
    "title": "Rain, by station,,\n\nPeriod,2020,2024\n" + CLEAN,
    "groups": ",place,,weather\n" + CLEAN,
    "units": f"{HEADER}\n,m,m,0.1 mm\n{BODY}",
    "a number for a unit": f"{HEADER}\n,m,m,1e-3\n{BODY}",
    "dashes for units": f"{HEADER}\n,-,-,-\n{BODY}",
    "units in names": "name,X (m),Y (m),Rain [mm]\n" + BODY,
    "padded names": " NAME , X , Y , RAIN \n" + BODY,
    "comments": f"# x, y and rain\n{HEADER}\n# checked\n{BODY}",
    "a footnote": CLEAN + "\nSource: the weather service\n",
    "two files in one": CLEAN.replace("C,", f"{HEADER}\nC,"),
    "excel's hint": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "remarks left off": f"{HEADER},remark\n" + BODY.replace("12.25", "12.25,wet"),
    "a value left off": CLEAN.replace(",\n", "\n"),
    "a line break in a cell": CLEAN.replace("Zürich", '"Zü,\nrich"'),
    "an error in the first cell": CLEAN.replace("Zürich", "#N/A"),
    "typography": CLEAN.replace("-4", "−4").replace("3.5", "\u00a0３．５"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "a code page": GERMAN.replace(".", "\u00a0").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
} | {
    word: CLEAN.replace(",\n", f",{word}\n")
    for word in ("NA", "n/a", "N.A.", "NaN", "null", "None", "<NA>", "-", "#N/A", "#DIV/0!", "?")
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_observations(read, form):
    found = read(SAME[form])
    assert (found.values.tolist(), found.skipped) == ([1.5, 12.25, 0], 1)
    labels = {name: line.tolist() for name, line in found.points.labels.items()}
    assert labels == {"y": [30.25, 7, 8], "x": [1200.5, 3.5, 4.5]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.5", ""), "line 4, column 'x': this row has a value but no coordinate"),
        (CLEAN.replace("12.25", "<0.1"), "line 4, column 'rain': '<0.1' .* a limit"),
        (CLEAN.replace("12.25", "10²"), "line 4, column 'rain': '10²' is not a number"),
        (CLEAN.replace("12.25", "(12)"), "line 4, .* a minus sign in front"),
        (CLEAN.replace("12.25", "1e999"), "line 4, column 'rain': the number is not finite"),
        (
            CLEAN.replace("12.25", "-9999"),
            r"line 4, column 'rain': .* missing=-9999 .* missing=\[\]",
        ),
        (CLEAN.replace("12.25", "999.9"), "line 4, column 'rain': 999.9 lies far"),
        (CLEAN.replace("12.25", "1e30"), "line 4, column 'rain': 1e.30 lies far"),
        (CLEAN.replace(",7,", ",-999,"), "line 4, column 'y': -999 lies far"),
        (CLEAN.replace("12.25", "12,25"), "line 4 has 5 cells, and the header in line 1 has 4"),
        ("rain,x,y,z\n1,2,3,4\n5,6,7\n", "line 3 has 3 cells, and the header has 4"),
        (CLEAN.replace("B", '"B').replace("D", 'D"'), "line 3 opens a quote"),
        (CLEAN.replace("B", '"B'), "line 3 opens a quote"),
        (GERMAN.replace("12,25", "12.25"), "line 4, .* decimal comma, which '1,5' has"),
        ("x;y;rain\n1;2;1,234\n2;2;950\n", "line 2, column 'rain': '1,234' can mean 1.234 or 1234"),
        ("x;y;rain\n1;2;1.234\n", "line 2, column 'rain': '1.234' can mean"),
        ("x;y;rain\n1.5;2;1,234\n", "'1,234' can mean"),
        ("x\ty\train\n1\t2\t950\n2\t3\t1.234\n", "line 3, column 'rain': '1.234' can mean"),
        ("x,y,rain\n1,1,-30\n2,1,40\n3,1,-99\n", "line 4, column 'rain': -99 lies far"),
        ("x,y,rain\n1,1,T\n2,3,4\n", "line 2, column 'rain': 'T' is not a number"),
        (CLEAN + "E,3.5,7,1\n", r"12.25 \(line 4\) and 1 \(line 6\) are both at y=7.0, x=3.5"),
        (CLEAN.replace("rain", "rian"), "no column 'rain'; did you mean 'rian'"),
        (CLEAN.replace("name", "rain"), r"'rain' \(number 1\) and 'rain' \(number 4\)"),
        ("x,y,rain\n1,2,\n", "no value in its column 'rain'"),
        (BODY, "has no header"),
        (HEADER, "no rows below its header in line 1"),
        ("\n", "is empty"),
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (bytes(range(1, 200)), "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "breaks off"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(ValueError, match=rf"gauges\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x;y;rain\n1;2;1,234\n", {}, [1.234]),
        ("x;y;rain\n1;2;1,234\n", {"decimal": "."}, [1234]),
        ("x;y;rain\n1,5;2;1,234\n", {}, [1.234]),
        ("x,y,rain\n1,2,1.234\n", {}, [1.234]),
        ("x\ty\train\n1\t2\t1.234\n", {}, [1.234]),
        ('x,y,rain\n1.5,2,"1,234"\n', {}, [1234]),
        ("x,y,rain\n1,2,-9999.0\n2,2,M\n3,2,1\n", {"missing": [-9999, "M"]}, [1]),
        ("x,y,rain\n1,2,-9999\n3,2,1\n", {"missing": []}, [-9999, 1]),
        ("x,y,rain\n1,2,999\n3,2,1\n4,2,900\n", {}, [999, 1, 900]),
        ("x,y,rain\n999,-99,1\n3,2,2\n4,2,3\n", {}, [1, 2, 3]),
        ("name,x,y,rain\nA,1,2,3\nMean Creek,3,2,2\n", {}, [3, 2]),
        ("x,y,rain\n.1,.2,.5\n1 000,2 000,1e-3\n", {}, [0.5, 0.001]),
        ("x,y,2019,2020\n1,2,3,4\n5,6,7,8\n", {"value": "2020"}, [4, 8]),
        ("x,y,Осадки\n1,2,3\n".encode("cp1251"), {"value": "Осадки"}, [3]),
        ("x,y,Höhe\n1,2,3\n".encode("cp1252"), {"value": "HÖHE"}, [3]),
    ],
)
def test_what_settles_a_reading(read, content, options, values):
    assert read(content, **options).values.tolist() == values


def test_every_row_that_numpy_saves_is_read(tmp_path):
    rows = np.random.default_rng(0).normal(size=(6, 2))
    np.savetxt(tmp_path / "a.txt", rows, header="x v")
    assert Observations.from_table(tmp_path / "a.txt", "v", "x").values.tolist() == [*rows[:, 1]]


def test_a_first_row_of_a_date_and_no_plain_number_is_no_row_of_units(read):
    found = read("time,rain\n1/13/2024,2e-3\n14 Jan 2024,\n1/15/2024,3\n", axes="time", unit="days")
    assert (found.values.tolist(), found.skipped) == ([0.002, 3], 1)


def test_a_mark_for_missing_in_a_coordinate_is_named(read):
    with pytest.raises(ValueError, match="line 2, column 'x': 0 was given as a mark"):
        read("x,y,rain\n0,1,2\n1,1,0\n", missing=0)


@pytest.mark.parametrize("last", ["Total,15,30,45", "Razem,15,30,45", "#F,6,7,8"])
def test_a_row_that_is_left_out_is_named(read, last):
    rows = "".join(f"A,{k},{2 * k},{3 * k}\n" for k in range(1, 6))
    with pytest.warns(UserWarning, match="line 7 is left out"):
        assert len(read(f"{HEADER}\n{rows}{last}\n")) == 5


def dated(read, *cells, **options):
    rows = "".join(f"{cell};{k};1\n" for k, cell in enumerate(cells))
    found = read("time;x;rain\n" + rows, axes=["time", "x"], **{"unit": "days"} | options)
    return found.points.labels["time"].astype("M8[m]").astype(str).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-01-31 18:00", "2024-01-31T18:00:00.000Z", "2024/1/31 18:00", "202401311800"),
        *("31.01.2024 18:00", "1/31/2024 6:00 PM", "31 Jan 2024 18:00", "31-JAN-2024 18:00:00"),
        *("January 31, 2024 6 pm", "2024-02-01 00:30+06:30", "2024-01-31 13:00 -0500"),
    ],
)
def test_spellings_of_a_date(read, cell):
    assert dated(read, cell) == ["2024-01-31T18:00"]


def test_the_column_or_the_user_settles_day_and_month(read):
    assert dated(read, "01/02/2024", "13/02/2024")[0] == "2024-02-01T00:00"
    assert dated(read, "01/02/2024", "02/13/2024")[0] == "2024-01-02T00:00"
    assert dated(read, "01/02/2024", day_first=False) == ["2024-01-02T00:00"]
    assert dated(read, "2024-01-31 24:00", "2024-02-01 12:10 am") == [
        "2024-02-01T00:00",
        "2024-02-01T00:10",
    ]
    found = read("time,rain\n01/02/2024,1\n13/02/2024,\n", axes="time", unit="days")
    assert found.points.labels["time"] == np.datetime64("2024-02-01")


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/01/2024", "01/02/2024"], {}, "line 3, column 'time': .* day or the month first"),
        (["13/01/2024", "01/13/2024"], {}, "line 3, .* with the day first, is no valid date"),
        (["2023-02-29"], {}, "line 2, column 'time': '2023-02-29' is no valid date"),
        (["31/01/24"], {}, "its century"),
        (["1500-01-01"], {}, "from 1678 to 2261"),
        (["2024-01-01", "2024-01-02", "soon"], {}, "line 4, .* is not a date"),
        (["2024-01-01", ""], {}, "line 3, .* no coordinate"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "line 3, .* has no time zone"),
        (["45292"], {}, "format them as dates"),
        (["20240131"], {"unit": None}, "holds dates: state the unit"),
    ],
)
def test_dates_that_are_refused(read, cells, options, message):
    with pytest.raises(ValueError, match=message):
        dated(read, *cells, **options)


@settings(max_examples=50)
@given(
    st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=4),
    st.sampled_from(["{:.3f}", "{:,.3f}", "{:,.0f}", "{:g}", "{:.2e}", "{!r}"]),
    st.sampled_from([(",", ".,"), (";", ",."), ("\t", ", "), (" ", ".'"), (";", ". ")]),
)
def test_a_number_is_read_rightly_or_not_at_all(tmp_path, numbers, form, style):
    separator, marks = style
    cells = [form.format(number) for number in numbers]
    local = [cell.translate(str.maketrans(".,", marks)) for cell in cells]
    rows = [f'{k}e0{separator}"{cell}"' for k, cell in enumerate(local)]
    (path := tmp_path / "a.csv").write_text("\n".join([f"x{separator}v", *rows]))
    try:
        found = Observations.from_table(path, "v", "x", missing=[])
    except ValueError as error:
        assert "can mean" in str(error)
        found = Observations.from_table(path, "v", "x", missing=[], decimal=marks[0])
    assert found.values.tolist() == [float(cell.replace(",", "")) for cell in cells]
