"""How well a model that was fitted at scattered points suits them, in notes."""

import math
from collections.abc import Iterator

import numpy as np

from dfield import measures, transforms
from dfield._arrays import Floats
from dfield._fitting.advice import anisotropy_cure, tie_notes
from dfield._fitting.requested import Request
from dfield._fitting.stations.blunders import outliers
from dfield._fitting.stations.covariances import square_of
from dfield._fitting.stations.kriging import Neighbourhoods
from dfield._fitting.stations.links import LINKS
from dfield._fitting.stations.network import Sites, rank_of
from dfield._fitting.stations.variants import Estimate, Variant

_NAMED = 3
#: Spans that differ by this factor are seldom those of one kind of distance.
_UNLIKE = 20.0
#: The median size of a standard normal value, and the standard error of its logarithm times √n.
_MEDIAN, _MEDIAN_ERROR = 0.6745, 1.17


def notes(
    sites: Sites, estimate: Estimate, request: Request, errors: Floats | None
) -> Iterator[str]:
    """`errors` are those of the first points when left out, in a Gaussian model's deviations."""
    if request.measure in (None, measures.Gaussian):
        yield from _absurd(sites)
    if errors is not None:
        yield from _misses(sites, estimate, errors)
    yield from _unlike(sites, estimate.family)
    if estimate.family.transform is transforms.Marginal:
        yield from _preferred(sites)
    yield from tie_notes(estimate.family, sites.values)
    yield from _limits(sites, estimate, request)


def _absurd(sites: Sites) -> Iterator[str]:
    found, middles = outliers(sites)
    for point, middle in zip(found[:_NAMED], middles, strict=False):
        yield (
            f"the value {sites.values[point]:g} at {sites.points.label(int(point))} lies far from "
            f"its neighbours, which are near {middle:.4g}; if it is a mistake, mend or drop it, "
            "since it bends the whole model"
        )
    if len(found) > _NAMED:
        yield f"in all, {len(found):,} values lie as far from their neighbours"


def _misses(sites: Sites, estimate: Estimate, errors: Floats) -> Iterator[str]:
    """The likelihood sets the errors' mean square near 1 for any data, but not their median."""
    family = estimate.family
    inside = LINKS[family.transform](sites).inside(estimate.values, sites.first(len(errors)))
    exact = inside.low == inside.high
    if exact.mean() < 0.7:  # the exact values would be a biased sample
        return
    ratio = max(float(np.median(np.abs(errors[exact]))) / _MEDIAN, 1e-12)
    if abs(math.log(ratio)) > max(math.log(2), 4 * _MEDIAN_ERROR / math.sqrt(exact.sum())):
        checks = "outliers, `error`" if sites.errors.any() else "outliers"
        yield (
            f"the model misses the data: points that are left out are typically off by {ratio:.2g} "
            f"times what it expects; check {checks} and the transform, and see figure()"
            + f"; {anisotropy_cure(family)}"
            * bool(family.sharing)
        )


def _unlike(sites: Sites, family: Variant) -> Iterator[str]:
    spans = dict(zip(sites.axes, sites.spans, strict=True))
    axes = sorted((axis for axis in family.sharing if spans[axis]), key=spans.__getitem__)
    if axes and spans[axes[-1]] > _UNLIKE * spans[axes[0]]:
        yield (
            f"the points span {spans[axes[-1]]:.4g} along {axes[-1]} but {spans[axes[0]]:.4g} "
            f"along {axes[0]}, and one size serves both; anisotropic=True fits one for each axis"
        )


def _preferred(sites: Sites) -> Iterator[str]:
    """`Marginal` takes the sample's law for the field's, which is wrong after infill sampling."""
    everyone, count = sites.first(len(sites)), len(sites)
    places = sites.places / sites.sampling.spans
    third = Neighbourhoods.others(places, everyone, 3).members[:, 0]
    room = np.linalg.norm(places - places[third], axis=1) ** rank_of(places)
    room = np.minimum(room, np.quantile(room, 0.95))  # a stray point stands for no more
    if not room.any():
        return
    values, which = np.unique(sites.values, return_inverse=True)
    raw, even = (np.bincount(which, w).cumsum() / w.sum() for w in (np.ones(count), room))
    if abs(raw - even)[worst := np.abs(raw - even).argmax()] > max(0.05, 1.2 / math.sqrt(count)):
        yield (
            f"the points cluster on some values: {1 - raw[worst]:.0%} lie above "
            f"{values[worst]:.4g}, but they stand for {1 - even[worst]:.0%} of the region, and "
            "Marginal gives the first share everywhere; fit to an even selection of the points, "
            "and condition on all"
        )


def _limits(sites: Sites, estimate: Estimate, request: Request) -> Iterator[str]:
    family, values = estimate.family, estimate.values
    if not estimate.converged:
        yield "the search did not settle, so these values may not be the best; fix some of them"
    if family.transform is transforms.Marginal:
        yield (
            f"Marginal keeps the field between the observed {sites.values.min():.4g} and "
            f"{sites.values.max():.4g}, and the intervals take the sample's law as known"
        )
    if sites.values.min() >= 0 and family.gaussian and (share := _negative(estimate)) > 0.001:
        yield (
            f"no observation is negative, but {share:.1%} of the model's values are; "
            "transform=transforms.Positive rules that out"
        )
    if family.transform and sites.errors.any():
        yield "the measurement error is carried through the transform to first order"
    if family.measure is measures.Stable and "measure.beta" not in request.fixed:
        yield "measure.beta is held at 0, since only a symmetric stable field can be conditioned"
    if family.measure is measures.Gamma or (
        family.measure is measures.Stable and values["measure.beta"]
    ):
        yield "simulate cannot condition on this measure; a skewed NormalInverseGaussian is near it"
    if not family.gaussian and len(sites) < 1000:
        yield f"{len(sites)} points say little of the far tails"


def _negative(estimate: Estimate) -> float:
    """The share of a Gaussian model's values that are below 0."""
    family, values = estimate.family, estimate.values
    if family.transform:
        return 0.0
    variance = values["measure.variance"] * square_of(estimate.kernel, family.sampling.axes)
    deviation = math.sqrt(variance + values.get("nugget.variance", 0.0))
    return math.erfc(values["mean"] / deviation / math.sqrt(2)) / 2
