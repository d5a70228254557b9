"""Everything that a worker needs to compute any chunk of a field."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfield._description import describe
from dfield._geometry.domains import Domain
from dfield._operators.base import Operator
from dfield._operators.noise import Noise
from dfield._random.stream import Stream
from dfield._version import __version__

#: The newest store format. A store has the oldest one that can hold its field.
FORMAT_VERSION = 2
REALIZATION = "realization"
#: The attributes that state the error. They may change with the window, and not all are always set.
FIGURES = (
    "norm",
    "error",
    "relative_error",
    "difference_error",
    "error_bound",
    "bias",
    "rms_error",
)

#: Part of the field: for each of `Job.dims`, a slice with its start and stop given.
Region: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Job:
    """A field ready to compute. `dataclasses.replace` gives it another seed, chunks or range."""

    operator: Operator
    #: Λ for a seed and some realisations.
    source: Callable[[Stream], Noise]
    domain: Domain
    cell: Mapping[str, float]
    seed: int
    realizations: range | None
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    halo: str
    #: The attributes that follow from the model and the method alone.
    record: Mapping[str, Any]

    @property
    def dims(self) -> tuple[str, ...]:
        return self.domain.dims if self.realizations is None else (REALIZATION, *self.domain.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.domain.shape
        return shape if self.realizations is None else (len(self.realizations), *shape)

    @property
    def attrs(self) -> dict[str, Any]:
        """Nested values are JSON text, so that the dataset can also be saved as netCDF."""
        attrs = {
            "dfield_format_version": self.domain.store_format,
            "dfield_version": __version__,
            "seed": describe(self.seed),
            "cell": dict(self.cell),
            **self.record,
        }
        return {
            key: json.dumps(value, allow_nan=False) if isinstance(value, dict) else value
            for key, value in attrs.items()
        }

    def split(self, region: Region) -> tuple[slice, Region]:
        """A region's realisations, and its part of space."""
        return (slice(0, 1), region) if self.realizations is None else (region[0], region[1:])

    def noise(self, which: slice) -> Noise:
        """Λ for some of the job's realisations."""
        return self.source(Stream(self.seed, (self.realizations or range(1))[which]))

    def block(self, region: Region, noise: Noise | None = None) -> NDArray[Any]:
        """The field on one chunk, from `noise` or else from increments drawn here."""
        which, space = self.split(region)
        window = tuple(range(part.start, part.stop) for part in space)
        out = np.empty((which.stop - which.start, *map(len, window)), self.dtype)
        with np.errstate(all="ignore"):
            self.operator.apply(self.noise(which) if noise is None else noise, window, out)
        if not np.isfinite(out).all():
            raise OverflowError(self._too_large(region))
        return out if self.realizations is not None else out[0]

    def _too_large(self, region: Region) -> str:
        where = ", ".join(f"{d}={s.start}:{s.stop}" for d, s in zip(self.dims, region, strict=True))
        wider = 'use dtype="float64" or ' if self.dtype == np.float32 else ""
        return (
            f"the field has a value too large for {self.dtype} in the chunk [{where}]; "
            f"{wider}scale down the kernel or the measure"
        )
