"""Everything that a worker needs to compute any chunk of any variable."""

import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfield._description import describe
from dfield._geometry.cells import Box, slabs
from dfield._geometry.domains import Domain
from dfield._observations import Observations
from dfield._operators.base import Operator
from dfield._operators.noise import Noise
from dfield._random.stream import Stream
from dfield._version import __version__

if TYPE_CHECKING:  # reading a store needs none of it
    from dfield._conditioning.posterior import Posterior

#: The newest store format. A store has the oldest one that can hold its field.
FORMAT_VERSION = 2
REALIZATION = "realization"
#: The variable of a model that was given no name.
FIELD = "field"
#: A formula takes so many values at a time, so that its intermediate arrays stay in the cache.
SLAB = 2**16
#: The attributes that state the error. They may change with the window, and not all are always set.
FIGURES = (
    "norm",
    "error",
    "relative_error",
    "difference_error",
    "error_bound",
    "bias",
    "rms_error",
    "errors",
)

#: Part of the field: for each of `Job.dims`, a slice with its start and stop given.
Region: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class PlannedTerm:
    """A random part of the variables, which is computed once for all of them."""

    operator: Operator
    #: Λ for a stream.
    source: Callable[[Stream], Noise]
    cell: Mapping[str, float]
    #: The branch of the seed's stream. Terms with one path integrate one Λ.
    path: tuple[int, ...] = ()
    halo: str = "regenerate"
    #: Whether observations change its Λ.
    seen: bool = False


@dataclass(frozen=True, eq=False)
class Variable:
    """A pointwise function of some terms, by their numbers in the job."""

    name: str
    terms: tuple[int, ...]
    dtype: np.dtype[Any]
    #: Takes the terms' values by number, and the positions. None if the variable is its one term.
    formula: Callable[[Callable[[int], Any], Callable[[], Any]], Any] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Job:
    """Variables ready to compute. `dataclasses.replace` gives it another seed, chunks or range."""

    terms: tuple[PlannedTerm, ...]
    variables: Mapping[str, Variable]
    domain: Domain
    seed: int
    realizations: range | None
    #: That of the variables with real values.
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    #: The attributes that follow from the model and the method alone.
    record: Mapping[str, Any]
    #: Whether the record is that of a whole model, which a store of format 1 cannot hold.
    whole: bool = False
    #: The law of the noise given the observations, if there are any.
    posterior: "Posterior | None" = None
    #: By part of the model, the description in a store of dfield 0.1, if that is another.
    former: Mapping[str, Any] = field(default_factory=dict)

    @property
    def observed(self) -> dict[str, Observations]:
        """By variable, what the field is conditioned on."""
        return self.posterior.observations if self.posterior else {}

    @property
    def chained(self) -> bool:
        """Whether its realisations come from Markov chains."""
        return bool(self.posterior and self.posterior.sweeps)

    @property
    def dims(self) -> tuple[str, ...]:
        return self.domain.dims if self.realizations is None else (REALIZATION, *self.domain.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.domain.shape
        return shape if self.realizations is None else (len(self.realizations), *shape)

    @property
    def numbers(self) -> range:
        """Those of its realisations, also where they are no dimension."""
        return self.realizations or range(1)

    @property
    def attrs(self) -> dict[str, Any]:
        """Nested values are JSON text, so that the dataset can also be saved as netCDF."""
        attrs = {
            "dfield_format_version": max(self.domain.store_format, 2 if self.whole else 1),
            "dfield_version": __version__,
            "seed": describe(self.seed),
            **self.record,
        }
        return {
            key: json.dumps(value, allow_nan=False) if isinstance(value, dict) else value
            for key, value in attrs.items()
        }

    def split(self, region: Region) -> tuple[slice, Region]:
        """A region's realisations, and its part of space."""
        return (slice(0, 1), region) if self.realizations is None else (region[0], region[1:])

    def alone(self, number: int) -> "Job":
        """The job of one term, with the noise that it has here."""
        variables = {FIELD: Variable(FIELD, (0,), self.dtype)}
        return replace(self, terms=(self.terms[number],), variables=variables)

    def noise(self, which: slice, number: int = 0) -> Noise:
        """A term's Λ for some of the job's realisations."""
        term = self.terms[number]
        noise: Any = term.source(Stream(self.seed, self.numbers[which], term.path))
        if self.posterior and term.seen:
            return replace(noise, changes=self.posterior.changes)
        return noise

    def seen(self, name: str) -> bool:
        """Whether observations change a variable."""
        return any(self.terms[number].seen for number in self.variables[name].terms)

    def term_dtype(self, number: int) -> np.dtype[Any]:
        """Operators round once, so a term that no formula takes can have its final type."""
        taken = any(one.formula and number in one.terms for one in self.variables.values())
        return np.dtype(np.float64) if taken else self.dtype

    def term_block(self, number: int, region: Region, noise: Noise | None = None) -> NDArray[Any]:
        """A term on one chunk, from `noise` or else from increments drawn here."""
        which, window = self.split(region)[0], self._window(region)
        out = np.empty((which.stop - which.start, *map(len, window)), self.term_dtype(number))
        noise = self.noise(which, number) if noise is None else noise
        with np.errstate(all="ignore"):
            self.terms[number].operator.apply(noise, window, out)
        if not np.isfinite(out).all():
            what = f"term {number + 1}" if self.whole else "the field"
            raise self._too_large(what, out.dtype, region, "the kernel or the measure")
        return out if self.realizations is not None else out[0]

    def combined(self, name: str, region: Region, terms: Mapping[int, Any]) -> NDArray[Any]:
        """A variable on one chunk, rounded once, from the `term_block` of each of its terms."""
        variable = self.variables[name]
        if variable.formula is None and terms[variable.terms[0]].dtype == variable.dtype:
            return terms[variable.terms[0]]
        which, window = self.split(region)[0], self._window(region)
        out = np.empty((which.stop - which.start, *map(len, window)), variable.dtype)
        whole = {number: terms[number].reshape(out.shape) for number in variable.terms}
        for slab in slabs(tuple(map(range, out.shape)), SLAB):
            cut = tuple(slice(k.start, k.stop) for k in slab)
            part = tuple(k[side] for k, side in zip(window, cut[1:], strict=True))
            own = {number: values[cut] for number, values in whole.items()}
            self._evaluate(variable, region, own, part, out[cut])
        return out if self.realizations is not None else out[0]

    def block(self, region: Region, name: str = FIELD) -> NDArray[Any]:
        """A variable on one chunk, with nothing shared."""
        numbers = self.variables[name].terms
        return self.combined(name, region, {n: self.term_block(n, region) for n in numbers})

    def _evaluate(
        self, variable: Variable, region: Region, terms: Mapping[int, Any], part: Box, out: Any
    ) -> None:
        """On a `part` of the chunk `region`, which is named in errors."""
        for values in terms.values():
            values.flags.writeable = False  # other variables take the same values
        t = functools.cache(lambda: self.domain.positions_in(part))
        formula, what = variable.formula, f"the variable {variable.name!r}"
        try:
            with np.errstate(all="ignore"):
                values = formula(terms.__getitem__, t) if formula else terms[variable.terms[0]]
                out[...] = values
        except OverflowError as error:
            raise OverflowError(f"{what}, in the chunk {self._where(region)}: {error}") from None
        if out.dtype.kind == "f" and not np.isfinite(out).all():
            dtype = out.dtype if np.isfinite(values).all() else np.dtype(np.float64)
            raise self._too_large(what, dtype, region, "its model")

    def _window(self, region: Region) -> Box:
        return tuple(range(part.start, part.stop) for part in self.split(region)[1])

    def _where(self, region: Region) -> str:
        parts = (f"{d}={s.start}:{s.stop}" for d, s in zip(self.dims, region, strict=True))
        return f"[{', '.join(parts)}]"

    def _too_large(self, what: str, dtype: Any, region: Region, cause: str) -> OverflowError:
        wider = 'use dtype="float64" or ' if dtype == np.float32 else ""
        return OverflowError(
            f"{what} has a value too large for {dtype} in the chunk {self._where(region)}; "
            f"{wider}scale down {cause}"
        )
