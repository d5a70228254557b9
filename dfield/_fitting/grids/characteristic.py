"""The empirical characteristic function of values and of their differences."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._check.tally import angles
from dfield._fitting.families import Family
from dfield._fitting.grids.contrasts import Contrast, Contrasts, ladder, rung_of
from dfield._fitting.grids.evidence import Evidence, Statistics, averaged, slack_patterns
from dfield._fitting.grids.pilot import Pilot
from dfield._fitting.grids.raster import Tuples
from dfield._fitting.unknowns import Values

#: Frequencies are chosen at which −ln|φ| is about these. The lowest see the tails.
_LEVELS = (0.03, 0.13, 0.45, 1.2)
_FARTHEST = rung_of(1e35)
_FACTORS = {0: (1.0,), 1: (-1.0, 1.0), 2: (1.0, -2.0, 1.0)}


class Characteristic(Statistics):
    """ln(−ln|φ|) and the phase of φ, which are nearly linear in the logarithms of the parameters.

    Under an `even` kernel first differences have no phase, so theirs is left out.
    """

    def __init__(
        self, pilot: Pilot, diagonal: bool, *, even: bool, logarithm: bool = False
    ) -> None:
        self.label = "misfit of log values" if logarithm else "misfit of values"
        prepare: Any = np.log if logarithm else np.asarray
        sample = prepare(pilot.sample[:: max(len(pilot.sample) // 2**13, 1)])
        self._centre, d = float(np.median(sample)), len(pilot.halves)
        rows = [((0,) * d, 0, (1,) * d, _rungs(sample - self._centre))]
        for steps, twice, strides in pilot.lags(diagonal):
            for order in (1, 2) if twice else (1,):
                along = (
                    pilot.differences(a, abs(n), order, prepare) for a, n in enumerate(steps) if n
                )
                rows.append((steps, order, strides, np.min([*map(_rungs, along)], axis=0)))
        self._orders = np.array([order for _, order, *_ in rows])
        self._phased = (self._orders != 1) | (not even)
        self._rungs = np.array([rungs for *_, rungs in rows])
        self._distinct, places = np.unique(self._rungs, return_inverse=True)
        self._places = places.reshape(self._rungs.shape)
        contrasts = [Contrast(steps, _FACTORS[order]) for steps, order, *_ in rows]
        self.contrasts = Contrasts(contrasts, pilot.raster.grid, pilot.widths)
        self.tuples = [
            Tuples(steps, order + 1, strides, partial(_waves, u, self._centre, phased), prepare)
            for (steps, order, strides, _), u, phased in zip(
                rows, ladder(self._rungs), self._phased, strict=True
            )
        ]
        if not abs(self._rungs[0, 2]) < _FARTHEST:
            raise ValueError(
                f"the data vary by about {ladder(-self._rungs[0, 2]):.0e}, which is out of the "
                "fit's reach; rescale them"
            )

    def measure(self, sums: Sequence[Floats]) -> Evidence:
        logarithms, parts = [], []
        for count, *terms in sums:
            drops, sines = np.array(terms[: len(_LEVELS)]), np.array(terms[len(_LEVELS) :] or 0.0)
            mean, errors = averaged(count, count - drops + 1j * sines)
            mean = np.where(mean == 0, 1.0, mean)
            logarithms.append(np.log(np.abs(mean)) + 1j * np.unwrap(np.angle(mean)))
            parts.append((errors.T / mean).T)
        found, errors = np.array(logarithms), np.array(parts)
        kept = (found.real < -1e-6) & (found.real > -2.5)
        kept[:, 1:] &= np.diff(self._rungs) > 0
        levels = np.where(kept, -found.real, 1.0)
        errors = -(errors.real.T / levels.T).T + 1j * errors.imag
        return Evidence(
            self._stacked(np.log(levels), found.imag),
            self._stacked(errors.real, errors.imag),
            sums[0][0],
            self._slack(levels),
            self._stacked(kept, kept),
        )

    def _stacked(self, sizes: Any, phases: Any) -> Any:
        both = np.concatenate([sizes, phases[self._phased]])
        return both.reshape(-1, *both.shape[2:])

    def _slack(self, levels: Floats) -> Floats:
        """Cells of finite size take about the same from every contrast, so small ones lose most.

        They change its scale, and less so the shape and the skewness of its law.
        """
        squares = np.array([np.square(_FACTORS[order]).sum() for order in self._orders])
        losses = squares * ladder(self._rungs[:, 2] - self._rungs[0, 2]) ** 2
        losses = np.minimum(losses, np.where(self._orders == 2, 100, 20))
        patterns, levels = slack_patterns(losses)[:, None], levels[..., None]
        none = np.zeros((*levels.shape[:2], patterns.shape[-1]))
        scales = self._stacked(patterns + none, none)
        shapes = self._stacked(0.3 * patterns * np.log(levels / _LEVELS[2]), none)
        skews = self._stacked(none, 2 * patterns * levels**1.5)
        rest = self._stacked(0.2 * patterns + none, patterns * levels)[:, 0]
        return np.hstack([scales, shapes, skews, np.diag(rest)])

    def predict(self, family: Family, values: Values) -> Floats:
        found = self.contrasts.logarithms(family, values, self._distinct)
        found = np.take_along_axis(found, self._places, axis=1)
        found[0] += 1j * (values["mean"] - self._centre) * ladder(self._rungs[0])
        return self._stacked(np.log(np.maximum(-found.real, 1e-300)), found.imag)

    def latent(self, family: Family, values: Values) -> tuple[float, float]:
        return self._centre, float(ladder(-self._rungs[0, 2]))


def _rungs(sample: Floats) -> Integers:
    """Where −ln|φ| of a sample first reaches each level, within a range that its size sets."""
    sizes = np.abs(sample[sample != 0])
    if not sizes.size:
        return np.zeros(len(_LEVELS), np.int64)
    rungs = rung_of(1 / np.quantile(sizes, 0.7)) + np.arange(-40, 25, 2)
    angle = angles(np.outer(ladder(rungs) / math.tau, sample[:: max(len(sample) // 4096, 1)]))
    modulus = np.hypot(
        np.cos(angle).mean(axis=1, dtype=float), np.sin(angle).mean(axis=1, dtype=float)
    )
    reached = np.log(np.maximum.accumulate(-np.log(modulus.clip(1e-9, 1 - 1e-9))))
    # A few tail events decide the lowest level, so it needs enough of them.
    levels = np.maximum(_LEVELS, min(30 / len(sample), 0.1))
    return np.rint(np.interp(np.log(levels), reached, rungs)).astype(np.int64)


def _waves(
    u: Floats, centre: float, phased: bool, values: Sequence[Floats], complete: Any
) -> Iterator[Any]:
    """1 − cos(uY) at each frequency; then sin(uY), if the phase is wanted."""
    if len(values) == 1:
        y = values[0] - centre
    else:
        y = values[1] - values[0]
        y = y if len(values) == 2 else (values[2] - values[1]) - y
    y[~complete] = 0.0
    turned = [angles(y * (one / math.tau)) for one in u]
    yield from (1 - np.cos(angle) for angle in turned)
    if phased:
        yield from map(np.sin, turned)
