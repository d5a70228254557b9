"""Noise without any dependence."""

from dataclasses import dataclass

from dfield._arguments import positive, set_fields
from dfield._model.algebra import Term


@dataclass(frozen=True)
class Nugget(Term):
    """An independent Gaussian value at each distinct location."""

    variance: float
    noise: str | None = None

    def __post_init__(self) -> None:
        set_fields(self, variance=positive("variance", self.variance))
