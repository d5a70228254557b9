"""What the user asked of a fit, and the families that this leaves to choose from."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dfield import transforms
from dfield._arguments import choice, require, set_fields
from dfield._fitting.families import Family
from dfield._fitting.unknowns import MEASURES, Sampling, check_kernel, is_numeric, size_argument
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

TRANSFORMS = (transforms.Exp, transforms.Positive, transforms.Marginal)


@dataclass(frozen=True)
class Request:
    """The checked arguments of `fit`. None leaves a part open, and False rules it out."""

    kernel: type | None = None
    measure: type | None = None
    transform: Any = None
    anisotropic: bool = False
    nugget: bool | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None:
            _require_class("kernel", self.kernel, Kernel, "kernels.Matern")
            check_kernel(self.kernel)
        if self.measure is not None:
            _require_class("measure", self.measure, Measure, "measures.Stable")
            _require_among("measure", self.measure, MEASURES)
        if self.transform is not None and self.transform is not False:
            _require_class("transform", self.transform, object, "transforms.Exp")
            _require_among("transform", self.transform, TRANSFORMS)
        require(self.anisotropic, bool, "anisotropic must be True or False")
        rule = 'nugget must be True, False or None (for a known one, fix "nugget.variance")'
        require(self.nugget, bool | None, rule)
        require(self.fixed, Mapping, 'fixed must be a mapping, as in {"measure.beta": 0.0}')
        set_fields(self, fixed=_flat(self.fixed))
        if self.nugget is None and "nugget.variance" in self.fixed:
            set_fields(self, nugget=True)

    @property
    def chooses(self) -> bool:
        """Whether anything is left to cross-validation."""
        return self.kernel is None or self.measure is None

    def families(
        self,
        sampling: Sampling,
        kernels: Sequence[type],
        measures: Sequence[type],
        transforms: Sequence[type | None] = (None,),
        nuggets: Sequence[bool] = (False,),
    ) -> list[Family]:
        """All combinations that have the `fixed` keys, with these lists for what was left open.

        With both classes given, there is no transform unless it was asked for, and the first of
        `nuggets` is taken.
        """
        if self.transform is not None or not self.chooses:
            transforms = [self.transform or None]
        if self.nugget is not None or not self.chooses:
            nuggets = [nuggets[0] if self.nugget is None else self.nugget]
        found = [
            Family(kernel, measure, sampling, transform, nugget, self.anisotropic, self.fixed)
            for kernel, measure, transform, nugget in itertools.product(
                [self.kernel] if self.kernel else kernels,
                [self.measure] if self.measure else measures,
                transforms,
                nuggets,
            )
        ]
        known = dict.fromkeys(key for family in found for key in family.keys)
        for key in self.fixed:
            choice("a key of fixed", key, known)
        if not (found := [family for family in found if set(self.fixed) <= set(family.keys)]):
            raise ValueError(f"no one model has all of the fixed keys {', '.join(self.fixed)}")
        return _possible(found)


def takes(cls: Any) -> bool:
    """Whether this class of kernel, measure or transform can be fitted."""
    kernel = isinstance(cls, type) and issubclass(cls, Kernel)
    return is_numeric(cls) if kernel else cls in (*MEASURES, *TRANSFORMS)


def _possible(families: Sequence[Family]) -> list[Family]:
    """Those whose classes accept the fixed values."""
    kept, faults = [], []
    for family in families:
        try:
            _try(family)
            kept.append(family)
        except (TypeError, ValueError) as error:
            faults.append(error)
    if not kept:
        fixed = dict(families[0].fixed)
        raise type(faults[0])(f"with fixed={fixed}: {faults[0]}" if fixed else str(faults[0]))
    return kept


def _try(family: Family) -> None:
    size, axes = family.size_key, family.sampling.axes
    if family.anisotropic and size in family.fixed:
        raise ValueError(f'with anisotropic=True, fix a size by its axis: "{size}.{axes[-1]}"')
    if family.anisotropic and len(axes) > 1 and not size_argument(family.kernel):
        raise ValueError(f"{family.kernel.__name__} has no size by axis; drop anisotropic=True")
    if "kernel.angle" in family.fixed and not family.anisotropic:
        raise ValueError("an angle turns a kernel with a size for each axis; add anisotropic=True")
    values = family.start(dict(zip(axes, family.sampling.steps, strict=True)))
    family.model(values, sample=[0.0, 1.0])


def _flat(fixed: Mapping[str, Any]) -> dict[str, Any]:
    """A size that is given by axis becomes a key for each."""
    found: dict[str, Any] = {}
    for key, value in fixed.items():
        by_axis = isinstance(value, Mapping)
        found |= {f"{key}.{axis}": v for axis, v in value.items()} if by_axis else {key: value}
    return found


def _require_class(name: str, given: Any, base: type, example: str) -> None:
    if not (isinstance(given, type) and issubclass(given, base)):
        raise TypeError(
            f"{name} must be a class, such as {example} without brackets, got {given!r:.80}; "
            f'give known values in `fixed`, with keys that start with "{name}."'
        )


def _require_among(name: str, given: type, allowed: Iterable[type]) -> None:
    if given not in allowed:
        names = ", ".join(cls.__name__ for cls in allowed)
        raise ValueError(f"fit cannot take the {name} {given.__name__}; it takes {names}")
