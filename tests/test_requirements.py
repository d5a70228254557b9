import tomllib

import pytest
from packaging.requirements import Requirement

from scripts.oldest import PYPROJECT, pins


def project(backend="a>=1", dependency="b>=2", extra="c>=3"):
    extras = {"one": [extra], "all": ["dfield[one]"]}
    return {
        "build-system": {"requires": [backend]},
        "project": {
            "name": "dfield",
            "dependencies": [dependency],
            "optional-dependencies": extras,
        },
    }


def test_every_requirement_has_one_lower_bound():
    found = set(map(Requirement, pins(tomllib.loads(PYPROJECT.read_text(encoding="utf-8")))))
    names = [requirement.name for requirement in found]
    assert {"hatchling", "numba", "s3fs", "ruff"} <= set(names)
    assert len(names) == len(set(names))


def test_pins_keep_markers_and_drop_extras_and_upper_bounds():
    given = project(dependency="b[x,y] <4, >= 2.1", extra="c>=3; python_version >= '3.12'")
    assert pins(given) == ["a==1", "b==2.1", "c==3; python_version >= '3.12'"]


@pytest.mark.parametrize("place", ["backend", "dependency", "extra"])
@pytest.mark.parametrize("requirement", ["d", "d[x]<2", "d; python_version >= '3.12'"])
def test_a_requirement_without_a_lower_bound_is_refused(place, requirement):
    with pytest.raises(ValueError, match="has no lower bound"):
        pins(project(**{place: requirement}))
