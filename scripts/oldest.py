"""Print pip constraints that hold every requirement in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path
from typing import Any

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"
_REQUIREMENT = re.compile(r"\s*(?P<name>[\w.-]+)\s*(\[.*?\])?(?P<bounds>[^;]*)(?P<marker>;.*)?")


def pins(pyproject: dict[str, Any]) -> list[str]:
    """For the build backend, the dependencies and every extra."""
    project = pyproject["project"]
    groups = [
        pyproject["build-system"]["requires"],
        project["dependencies"],
        *project["optional-dependencies"].values(),
    ]
    own = f"{project['name']}["  # an extra that includes others
    return [_pin(each) for group in groups for each in group if not each.startswith(own)]


def _pin(requirement: str) -> str:
    parts = _REQUIREMENT.fullmatch(requirement)
    if not parts or not (lowest := re.search(r">=\s*([^\s,]+)", parts["bounds"])):
        raise ValueError(
            f"{requirement!r} has no lower bound; add >= and the oldest tested release"
        )
    return f"{parts['name']}=={lowest[1]}{parts['marker'] or ''}"


if __name__ == "__main__":
    print(*pins(tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))), sep="\n")
