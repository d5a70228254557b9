"""The API reference holds every public name, from docstrings that are written for `help`."""

import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import dfield


def _is_internal(app: Sphinx, owner: str, name: str, member: Any, *_: Any) -> bool | None:
    """Public methods have an example. The pages of docs/api/ name any other member to be shown."""
    return True if owner == "class" and ">>>" not in (member.__doc__ or "") else None


def _keep_bars(app: Sphinx, kind: str, name: str, item: Any, _: Any, lines: list[str]) -> None:
    """|x| is an absolute value, which reStructuredText would take for a substitution."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            return
        lines[number] = re.sub(r"(`.*?`)|\|", lambda found: found[1] or r"\|", line)


def _from_the_top(app: Sphinx, env: BuildEnvironment, node: Any, text: Any) -> nodes.Node | None:
    """Docstrings say `Model` and `kernels.Matern`, whichever module they are in."""
    if node["reftype"] != "obj":
        return None
    name = f"dfield.{node['reftarget'].removesuffix('()')}"
    python = env.domains.python_domain
    return python.resolve_xref(env, node["refdoc"], app.builder, "obj", name, node, text)


def _check_complete(app: Sphinx, env: BuildEnvironment) -> None:
    for module in (dfield, dfield.kernels, dfield.measures, dfield.transforms):
        for name in module.__all__:
            whole = f"{module.__name__}.{name}"
            if callable(getattr(module, name)) and whole not in env.domains.python_domain.objects:
                logging.getLogger(__name__).warning("%s is on no page of docs/api/", whole)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("missing-reference", _from_the_top)
    app.connect("env-check-consistency", _check_complete)
