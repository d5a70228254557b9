"""What a subclass with a cumulant of its own may keep of its parent."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield.measures._inferred import Cumulant, spectrum

#: Members that follow from Re ψ, so that a shift or a mirror image keeps them.
_OF_SPREAD = ("unit_variance", "norms")
_OF_LAW = (
    *("unit_mean", "stable_law", "_components", "nonnegative", "draw", "draw_weighted"),
    *("point_intensity", "point_cell", "_jump_rate", "scatter", "_branches"),
)
_MEMBERS = frozenset(_OF_SPREAD + _OF_LAW)


@dataclass(frozen=True)
class _Conditional:
    """The `owner`'s member for a measure that has that one's law, and else that of the `root`."""

    name: str
    owner: type
    root: type

    def __get__(self, measure: Any, cls: type) -> Any:
        holds = measure is None or self.name in measure._inherits.get(self.owner, _MEMBERS)
        member = vars(self.owner if holds else self.root)[self.name]
        return member.__get__(measure, cls) if hasattr(member, "__get__") else member


def make_conditional(cls: type, root: type) -> None:
    """Let each member that was written for another cumulant hold only while the two agree."""
    for name in _MEMBERS:
        owner: Any = next(one for one in cls.__mro__ if name in vars(one))
        if owner not in (cls, root) and owner in _other_laws(cls, root):
            setattr(cls, name, _Conditional(name, owner, root))


def inherited(measure: Any, trusting: Any, root: type) -> dict[type, frozenset[str]]:
    """By parent, the members that hold. A cumulant may use them, as `trusting` does unasked."""
    if not measure.homogeneous:  # nothing could be worked out in their place
        return {}
    return {
        parent: _shared(trusting.cumulant, parent.cumulant.__get__(trusting))
        for parent in _other_laws(type(measure), root)
    }


def _other_laws(cls: type, root: type) -> list[Any]:
    """The parents whose cumulant the class replaces."""
    parents: list[Any] = [one for one in cls.__mro__ if issubclass(one, root)]
    own = inspect.getattr_static(cls, "cumulant"), vars(root)["cumulant"]
    return [one for one in parents if inspect.getattr_static(one, "cumulant") not in own]


def _shared(ours: Cumulant, theirs: Cumulant) -> frozenset[str]:
    own, other = spectrum(ours), spectrum(theirs)
    # Two formulas for one law differ where they lose their digits, which is far below the rest.
    slack = 1e-9 * np.abs(other.real) + 1e-12 * min(np.abs(other.real).max(), 1.0)
    if (np.abs(own.real - other.real) > slack).any():
        return frozenset()
    shifted = (np.abs(own.imag - other.imag) > slack + 1e-9 * np.abs(other.imag)).any()
    return frozenset(_OF_SPREAD) if shifted else _MEMBERS
