"""Observations as a fit needs them: checked, and in a random order."""

import warnings

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._fitting.stations.kriging import Neighbourhoods
from dfield._fitting.unknowns import Sampling, time_among
from dfield._methods.multiscale.method import Multiscale
from dfield._model.algebra import Expression
from dfield._observations import Observations
from dfield._simulation import simulate

FEWEST, MOST = 10, 1_000_000


class Sites:
    """A random order spreads the first points over the whole region, as Vecchia's method needs.

    It does not depend on the order in which the points were given.
    """

    def __init__(self, observations: Observations) -> None:
        _require_enough(observations)
        points = observations.points
        places = np.stack(list(points.coordinates.values()), axis=1)
        order = np.lexsort([observations.error, observations.values, *places.T])
        order = order[np.random.default_rng(0).permutation(len(order))]
        self.axes, self.points = points.names, points.take(order)
        self.values, self.errors = observations.values[order], observations.error[order]
        self.places = places[order] - places.min(axis=0)
        self.spans = self.places.max(axis=0)
        self.sampling = self._sampling()

    def __len__(self) -> int:
        return len(self.values)

    def _sampling(self) -> Sampling:
        spans = np.where(self.spans > 0, self.spans, self.spans.max() or 1.0)
        distinct = np.unique(self.places, axis=0) / spans
        if len(distinct) < FEWEST:
            raise ValueError(
                f"fit needs at least {FEWEST} distinct locations, and the {len(self)} "
                f"observations lie at {len(distinct)}"
            )
        some = np.arange(0, len(distinct), len(distinct) // 1000 + 1)
        pairs = distinct[Neighbourhoods.others(distinct, some, 1).members]
        step = np.median(np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1))
        dated = next(iter(self.points.dated), None)
        time = time_among(self.axes, dated)
        if time and not 0 < self.spans[self.axes.index(time)] < self.spans.sum():
            time = None
        steps = tuple((step * spans).tolist())
        return Sampling(self.axes, steps, tuple(spans.tolist()), dated, time)

    def require_spread(self) -> None:
        """Sizes by axis need points that leave every line and plane."""
        if (rank := rank_of(self.places)) < len(self.axes):
            shape = ("line", "plane", "space of three dimensions")[rank - 1]
            raise ValueError(
                f"the points lie in one {shape}, so they cannot tell the kernel's size on each of "
                f"the axes {', '.join(self.axes)}; drop anisotropic=True, or use fewer axes"
            )

    def first(self, most: int) -> Integers:
        """A random sample of the points."""
        return np.arange(min(most, len(self)))

    def across_scales(self, most: int) -> Integers:
        """Early points, which are far from those before them, and a sample of the late ones."""
        if len(self) <= most:
            return self.first(most)
        late = np.linspace(most // 3, len(self) - 1, most - most // 3).astype(int)
        return np.r_[np.arange(most // 3), late]

    def lags(self, ends: Integers) -> Floats:
        """The differences of pairs of points, (axes, pairs)."""
        return np.stack([line[ends[:, 0]] - line[ends[:, 1]] for line in self.places.T])

    def replicas(self, model: Expression, which: Integers, errors: Floats, count: int) -> Floats:
        """Rough simulations (count, points) of what would be measured at some of the points."""
        points, method = self.points.take(which), Multiscale(rtol=0.1 * max(len(self.axes) - 1, 1))
        with warnings.catch_warnings(action="ignore"):  # of close pairs, which matter little here
            sim = simulate(model, points, method=method, seed=0, realizations=count)
        fields = sim.to_xarray()["field"].transpose("realization", ...).values
        return fields + errors[which] * np.random.default_rng(0).standard_normal(fields.shape)


def rank_of(places: Floats) -> int:
    """1 for points (count, axes) on a line, 2 for points in a plane, and so on."""
    spans = np.ptp(places, axis=0)
    moved = places - places[0]  # so that a constant coordinate is exactly 0
    scaled = (moved - moved.mean(axis=0)) / np.where(spans > 0, spans, 1.0)
    widths = np.linalg.svd(scaled, compute_uv=False)
    return int((widths > 1e-4 * widths[0]).sum())


def _require_enough(observations: Observations) -> None:
    values = observations.values
    if len(values) < FEWEST:
        raise ValueError(f"fit needs at least {FEWEST} observations, got {len(values)}")
    if len(values) > MOST:
        raise ValueError(
            f"fit takes at most {MOST:,} scattered points, got {len(values):,}; give a random "
            "sample of them, or a DataArray if they lie on a grid"
        )
    size = np.abs(values).max()
    if np.ptp(values) <= 1e-13 * size:
        raise ValueError(f"all {len(values):,} values are {values[0]:g}: there is nothing to fit")
    if not 1e-30 < size < 1e30:
        raise ValueError(
            f"the largest value has the size {size:.3g}, and fit takes 1e-30 to 1e30; change the "
            "unit, or mark a fill value as missing"
        )
