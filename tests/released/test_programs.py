"""A released program keeps its increments and, up to rounding, its field."""

import json
from pathlib import Path

import pytest

from tests.released.programs import PROGRAMS, outcome

PINNED = json.loads((Path(__file__).parent / "51f2ccd.json").read_text())


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_gives_what_it_gave(name):
    found, pinned = outcome(name), PINNED[name]
    assert (found["cell"], found["cells"]) == (pinned["cell"], pinned["cells"])
    assert found["error"] == pytest.approx(pinned["error"], rel=2e-3)
    assert found["noise"] == pytest.approx(pinned["noise"], rel=1e-12, abs=0)
    assert found["field"] == pytest.approx(pinned["field"], rel=1e-6 if "float32" in name else 1e-9)
