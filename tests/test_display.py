"""What a notebook shows, read back by a strict parser."""

from xml.etree import ElementTree

import cftime
import numpy as np
import pytest

from dfield import (
    Axis,
    Grid,
    Model,
    Nugget,
    Observations,
    Points,
    Step,
    fit,
    kernels,
    measures,
    simulate,
    transforms,
)

ODD = '<b>&"'
ROCK = Model(kernels.Epanechnikov(32.0), measures.Gaussian())
NAMED = Model(ROCK.kernel, ROCK.measure, noise=ODD)
ODD_GRID = Grid(**{ODD: Axis(0, 1, 4)})


def table(item):
    return ElementTree.fromstring(item._repr_html_())


def read(element):
    """A table as its title and rows, with the tables inside it read likewise."""
    rows = [
        tuple(read(cell[0]) if len(cell) else cell.text or "" for cell in row)
        for row in element.findall("tr")
    ]
    return element.findtext("caption"), rows


def odd_function(*arguments):
    return 1.0


odd_function.__name__ = ODD

WITH_ODD_NAMES = {
    "model": lambda: NAMED,
    "kernel's axis": lambda: Model(kernels.Gaussian({ODD: 2.0}), ROCK.measure),
    "nugget": lambda: Nugget(1.0, noise=ODD),
    "sum": lambda: 1 + 2 * NAMED,
    "mean": lambda: ROCK + odd_function,
    "transform": lambda: transforms.Marginal(transforms.Exp(NAMED), [1, 2, 3]),
    "function": lambda: transforms.Pointwise(odd_function, ROCK),
    "plan": lambda: simulate(ROCK, ODD_GRID, method=Step()).plan,
    "joint plan": lambda: simulate(1 + NAMED, Grid(x=Axis(0, 1, 4)), method=Step()).plan,
    "simulation": lambda: simulate(ROCK, ODD_GRID, method=Step()),
    "observations": lambda: Observations([1.0], Points(**{ODD: [0.0]})),
}


@pytest.mark.parametrize("name", WITH_ODD_NAMES)
def test_names_are_shown_as_text_in_the_notebooks_own_colours(name, no_computing):
    shown = table(WITH_ODD_NAMES[name]())
    assert ODD in "".join(shown.itertext())
    assert {element.tag for element in shown.iter()} == {"table", "caption", "tr", "th", "td"}
    styles = ";".join(element.get("style", "") for element in shown.iter())
    assert "color" not in styles.replace("color:inherit", "") and "background" not in styles


def test_a_whole_model_shows_its_parts_inside_each_other():
    rock = "Model", [("kernel", repr(ROCK.kernel)), ("measure", repr(ROCK.measure))]
    nugget = "Nugget", [("variance", "0.5")]
    total = "Sum", [("constant", "3"), ("-2 ×", rock), ("+1 ×", nugget)]
    model = transforms.Positive(3 - 2 * ROCK + Nugget(0.5), 1.5)
    assert read(table(model)) == ("Positive", [("model", total), ("power", "1.5")])
    rows = [("function", "maximum"), ("argument 1", rock), ("argument 2", nugget)]
    assert read(table(transforms.Pointwise(np.maximum, ROCK, Nugget(0.5)))) == ("Pointwise", rows)


def test_a_simulation_shows_its_seed_and_all_that_its_plan_prints():
    sim = simulate({"a": ROCK, "b": 2 * ROCK}, ODD_GRID, method=Step(), seed=5)
    title, rows = read(table(sim))
    assert (title, rows[0]) == ("Simulation", ("seed", "5"))
    assert " ".join(map(" ".join, rows[2:])).split() == str(sim.plan).split()


@pytest.mark.parametrize(
    "date", [lambda day: f"2020-01-0{day}", lambda day: cftime.Datetime360Day(2020, 1, day)]
)
def test_observations_show_their_ranges_and_what_was_left_out(date):
    points = Points(time=[date(day) for day in (1, 2, 3, 3)], x=[5, 0, 7, 7], unit="days")
    rows = dict(read(table(Observations([0.5, np.nan, 2.0, 2.0], points)))[1])
    assert rows["count"] == "2; 1 missing left out; 1 repeated left out"
    assert (rows["values"], rows["axis x"]) == ("0.5 to 2", "5 to 7")
    assert [end[:10] for end in rows["axis time"].split(" to ")] == ["2020-01-01", "2020-01-03"]


def test_a_fit_shows_its_estimates_and_its_rivals():
    line = Grid(**{ODD: Axis(0, 1, 2000)})
    truth = Model(kernels.Gaussian(3.0), measures.Gaussian())
    data = simulate(truth, line, method=Step(), seed=1).to_xarray()
    found = fit(data, measure=measures.Gaussian)
    title, rows = read(table(found))
    assert title.endswith(f" on {ODD}")
    value, (low, high) = found.parameters["mean"], found.intervals()["mean"]
    assert ("mean", f"{value:.4g}", f"{low:.4g} to {high:.4g}") in rows
    rivals = [("chosen" if one.chosen else "tried", one.name) for one in found.comparison]
    assert len(rivals) > 1 and set(rivals) <= {row[:2] for row in rows}
