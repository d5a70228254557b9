"""One Λ for several terms, whatever cells each has chosen.

A term with a named noise is planned alone, with `Problem.shared`. That keeps it to one lattice
which no kernel has a say in, or else to the tree over one family of cells.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfield._methods.base import Approximation
from dfield._methods.multiscale.on_tree import OnTree

#: The most of the finest cells that may be summed under one kernel.
_MAX_SUMMED = 2**28


def after_search(found: Approximation) -> Approximation:
    """For a shared noise, weights on a cell that was searched for take the tree's increments."""
    problem = found.problem
    if not problem.shared:
        return found
    base = round(math.log2(found.lattice.cell[0] / problem.common_cell[0]))
    parts = found.lattice, found.errors, found.operator, found.rows, found.terms
    return OnTree(problem, *parts, base=base)


def on_one_noise(name: str, terms: Sequence[Approximation]) -> list[Approximation]:
    """These terms, such that one stream gives all of them the same Λ."""
    spaces = {found.problem.space for found in terms}
    if len(spaces) > 1:
        raise ValueError(
            f"the noise {name!r} cannot be shared by kernels that integrate over different axes, "
            f"as {' and '.join(map(str, sorted(spaces)))}; give one of them another name"
        )
    families = {found.family for found in terms}
    if len(terms) > 1 and (None in families or len(families) > 1):
        raise ValueError(
            f"the terms of the noise {name!r} were planned on cells that cannot share it; use "
            "Multiscale(), or Step() with a cell"
        )
    if terms[0].problem.measure._splits:
        return list(terms)
    finest = min(found.cells.size[0] for found in terms)
    return [_summed(name, found, round(math.log2(found.cells.size[0] / finest))) for found in terms]


def _summed(name: str, found: Approximation, deeper: int) -> Approximation:
    """Without a split, a coarse cell is the sum of the finest that any term has."""
    if not deeper:
        return found
    assert isinstance(found, OnTree)
    cells = np.ldexp(found.footprint, deeper * len(found.lattice.space))
    if cells > _MAX_SUMMED:
        raise ValueError(
            f"measures.{type(found.problem.measure).__name__} has no exact split, so the terms of "
            f"the noise {name!r} are all drawn on the finest cells of any, and {cells:.2g} of "
            "those would be summed under one kernel. Use kernels of more similar widths, a larger "
            "tolerance, or a measure that splits; for shot noise, Exact()"
        )
    return replace(found, deeper=deeper)
