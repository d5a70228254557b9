"""Which families are tried at scattered points, and which one wins.

There are three rounds: transforms, then kernels, then measures. Each starts from the winner so far.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dfield import kernels, measures, transforms
from dfield._arrays import Floats
from dfield._fitting.advice import bounds_with_ties
from dfield._fitting.requested import Request
from dfield._fitting.result import Candidate, Fit
from dfield._fitting.stations import composite, remarks
from dfield._fitting.stations.curves import diagnostics
from dfield._fitting.stations.links import LINKS
from dfield._fitting.stations.network import Sites
from dfield._fitting.stations.variants import Estimate, Variant
from dfield._fitting.stations.vecchia import GaussianFit
from dfield._observations import Observations

KERNELS = (kernels.Matern, kernels.Gaussian, kernels.Epanechnikov)
MEASURES = (measures.Gaussian, measures.NormalInverseGaussian, measures.Stable)
TRANSFORMS = (None, transforms.Exp, transforms.Positive, transforms.Marginal)
#: The most points in the likelihood of a candidate and of the winner, and in cross-validation.
_TRIAL, _FINAL, _SCORED = 1500, 100_000, 2000
#: Fewer points than this cannot speak for jumps.
_FEWEST_FOR_JUMPS = 150
#: A transform must gain this share of the CRPS on the simpler ones before it.
_SLIGHT = 0.005
#: With jumps the standard errors depend on the fitted tails, so Student's law widens the intervals.
_FREEDOM = 10


class Entry(NamedTuple):
    method: GaussianFit | composite.JumpFit
    estimate: Estimate
    #: For each point that was left out, its CRPS and its standardised error.
    scores: Floats
    errors: Floats

    @property
    def family(self) -> Variant:
        return self.estimate.family

    def score(self) -> float:
        return float(self.scores.mean())

    def beats(self, other: "Entry", margin: float) -> bool:
        """By more than so many standard errors of the difference."""
        gains = other.scores - self.scores
        return bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))


def fit_stations(observations: Observations, request: Request) -> Fit:
    sites = Sites(observations)
    if request.unit not in (None, observations.points.unit):
        raise ValueError(f"unit={request.unit!r} is for arrays; give the Points their own unit")
    if request.anisotropic:
        sites.require_spread()
    families = _families(sites, request)
    notes: list[str] = []
    if len(families) == 1:
        method = _method(sites, families[0], request)
        estimate, rows = method.run(_FINAL), []
    else:
        winner, entries, notes = _contest(sites, families, request)
        method = winner.method
        estimate = winner.estimate if len(sites) <= _TRIAL else method.run(_FINAL)
        rows = [_row(entry, winner) for entry in entries]
    family, sample = estimate.family, np.sort(sites.values)
    errors = method.left_out(estimate, sites.first(_SCORED))[1] if family.gaussian else None
    return Fit(
        family,
        estimate.values,
        estimate.covariance(),
        partial(diagnostics, sites, family.model(estimate.values, sample), family.directed),
        sample=sample,
        freedom=math.inf if family.gaussian else _FREEDOM,
        comparison=rows,
        score="CRPS of points left out",
        notes=[*remarks.notes(sites, estimate, request, errors), *notes],
    )


def _families(sites: Sites, request: Request) -> list[Variant]:
    """Those that can give these values."""
    found = request.families(sites.sampling, KERNELS, MEASURES, TRANSFORMS, nuggets=(True,))
    kept, refusals = [], []
    for family in map(Variant.of, found):
        if family.measure is measures.Stable:  # only a symmetric one can be conditioned
            family = family.fixing({"measure.beta": 0.0})
        if family.gaussian or request.transform or not family.transform:
            refusals.append(_refusal(sites, family))
            kept += [family] * (refusals[-1] is None)
        if family.gaussian and family.transform is transforms.Exp and not request.transform:
            kept += _shifted(sites, family)
    if not kept:
        raise ValueError(refusals[0])
    if bounds_with_ties(sites.values):
        return [family for family in kept if family.transform is transforms.Marginal] or kept
    return kept


def _shifted(sites: Sites, family: Variant) -> list[Variant]:
    """A shift gives values below the lowest, which is wrong if that is an atom or 0 is a floor."""
    lowest = float(sites.values.min())
    shifted = replace(family, shifted=(lowest, float(sites.values.std())))
    repeats = (sites.values == lowest).sum() > 1 + len(sites) // 100
    return [] if lowest >= 0 or repeats or _too_few(sites, shifted) else [shifted]


def _refusal(sites: Sites, family: Variant) -> str | None:
    if "measure.mean" in family.fixed or "measure.mu" in family.fixed:
        return 'at scattered points, fix the field\'s "mean" and not that of the measure'
    found = LINKS[family.transform](sites).refusal() or _too_few(sites, family)
    return found or (None if family.gaussian else composite.refusal(sites, family))


def _too_few(sites: Sites, family: Variant) -> str | None:
    if len(sites) >= (needed := 2 * len(family.free)):
        return None
    return (
        f"{family.name} has {len(family.free)} parameters, which need at least {needed} "
        f"observations; got {len(sites)}. Give some of them in `fixed`"
    )


def _method(sites: Sites, family: Variant, request: Request) -> GaussianFit | composite.JumpFit:
    if not family.gaussian:
        return composite.JumpFit(sites, family)
    method = GaussianFit(sites, family, cautious=request.chooses)
    if request.kernel is None and family.nugget:
        # A rougher field is dear to simulate, and the nugget does as well.
        method.at_least("kernel.nu", 0.5)
    return method


def _contest(
    sites: Sites, families: Sequence[Variant], request: Request
) -> tuple[Entry, list[Entry], list[str]]:
    def tried(family: Variant) -> Entry:
        method = _method(sites, family, request)
        estimate = method.run(_TRIAL)
        return Entry(method, estimate, *method.left_out(estimate, sites.first(_SCORED)))

    def challenged(holder: Entry, others: Sequence[Variant], margin: float) -> Entry:
        entries.extend(challengers := [tried(family) for family in others])
        better = [entry for entry in challengers if entry.beats(holder, margin)]
        return min(better, key=Entry.score, default=holder)

    kernel, measure = families[0].kernel, families[0].measure
    entries = [tried(f) for f in families if (f.kernel, f.measure) == (kernel, measure)]
    plain, least = entries[0], min(entry.score() for entry in entries)
    winner = next(entry for entry in entries if entry.score() <= (1 + _SLIGHT) * least)
    outer = winner.family.transform, winner.family.shifted, measure
    others = [f for f in families if (f.transform, f.shifted, f.measure) == outer]
    winner = challenged(winner, [f for f in others if f.kernel is not kernel], margin=2)
    # Only without a transform is the CRPS on the data's scale known for jumps.
    jumps = [f for f in families if f.measure is not measure and f.transform is None]
    if not jumps:
        return winner, entries, []
    if note := _no_jumps(plain):
        return winner, entries, [note]
    jumps = [f for f in jumps if f.kernel is winner.family.kernel]
    return challenged(winner, jumps, margin=1), entries, []


def _no_jumps(plain: Entry) -> str | None:
    """Why measures with jumps are not worth a trial."""
    errors = plain.errors - plain.errors.mean()
    if len(errors) < _FEWEST_FOR_JUMPS:
        return f"{len(errors)} points say too little of tails, so no measure with jumps was tried"
    excess = np.mean(errors**4) / np.mean(errors**2) ** 2 - 3
    if plain.family.gaussian and excess < max(4 * math.sqrt(24 / len(errors)), 0.5):
        return "the errors of kriging have Gaussian tails, so no measure with jumps was tried"
    return None


def _row(entry: Entry, winner: Entry) -> Candidate:
    """The error is that of the difference from the winner, which is what decides."""
    error = (entry.scores - winner.scores).std() / math.sqrt(len(entry.scores))
    return Candidate(entry.family.name, entry.score(), float(error), entry is winner)
