"""`fit` with no options and then `simulate`, against GSTools' kriging, on three real cases.

    python -m benchmarks.real_cases FOLDER [--realizations 400] [--anisotropic]

The data are from the R package gstat (GPL), and are not shipped. FOLDER holds

- sic97_obs.csv and sic97_full.csv, with the columns X, Y, ID and rainfall: Swiss rainfall from the
  Spatial Interpolation Comparison 97 (G. Dubois). 100 stations are given, and 367 held out;
- walker_exhaustive.npz, with the arrays V and U of 300 × 260: Walker Lake (Isaaks and Srivastava,
  1989). 500 random points are given, and 1,000 held out.

The score is the mean CRPS at the held-out points. GSTools gets the best of three variogram models,
on the values or on their normal scores, picked by that same score.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gstools
import numpy as np
from scipy import special, stats

from dfield import Observations, Points, fit, simulate


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    given: np.ndarray

    def points(self, which):
        return Points(y=self.y[which], x=self.x[which])


def cases(folder):
    full, given = (
        np.genfromtxt(folder / f"sic97_{part}.csv", delimiter=",", names=True)
        for part in ("full", "obs")
    )
    yield "SIC97", Case(full["X"], full["Y"], full["rainfall"], np.isin(full["ID"], given["ID"]))
    y, x = np.divmod(np.random.default_rng(0).choice(78000, 1500, replace=False), 260)
    with np.load(folder / "walker_exhaustive.npz") as walker:
        for name in "VU":
            values = walker[name][y, x].astype(float)
            yield f"Walker {name}", Case(x * 1.0, y * 1.0, values, np.arange(1500) < 500)


def crps(members, truth, random):
    """The mean score of forecasts (members, points): `random` draws, or else even quantiles."""
    count = len(members)
    ranks = 2 * np.arange(count) - (count - 1)
    spread = ranks @ np.sort(members, axis=0) / (count * (count - 1 if random else count))
    return float(np.mean(np.abs(members - truth).mean(axis=0) - spread))


def ours(case, realizations, anisotropic):
    observations = Observations(case.values[case.given], case.points(case.given))
    start = time.process_time()
    found = fit(observations, anisotropic=anisotropic)
    fitted = time.process_time()
    held = case.points(~case.given)
    sim = simulate(found.model, held, given=observations, realizations=realizations, seed=1)
    members = sim.to_xarray().field.values
    print(f"{found}\nfit {fitted - start:.1f} s, simulate {time.process_time() - fitted:.1f} s\n")
    return crps(members, case.values[~case.given], random=True)


def kriged(case, model_class, on_scores):
    """Ordinary kriging with a fitted variogram and nugget."""
    values, place = case.values[case.given], (case.x[case.given], case.y[case.given])
    scores = special.ndtri((stats.rankdata(values) - 0.5) / len(values))
    data = scores if on_scores else values
    model = model_class(dim=2)
    try:
        model.fit_variogram(*gstools.vario_estimate(place, data), nugget=True)
    except RuntimeError as error:
        print(f"GSTools' {model.name} model drops out: {error}")
        return np.inf
    mean, variance = gstools.krige.Ordinary(model, place, data)(
        (case.x[~case.given], case.y[~case.given])
    )
    levels = special.ndtri((np.arange(1000) + 0.5) / 1000)[:, None]
    members = mean + np.sqrt(np.maximum(variance, 0.0)) * levels
    if on_scores:
        members = np.interp(members, np.sort(scores), np.sort(values))
    return crps(members, case.values[~case.given], random=False)


def theirs(case, on_scores):
    models = gstools.Exponential, gstools.Spherical, gstools.Matern
    return min(kriged(case, model, on_scores) for model in models)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--realizations", type=int, default=400)
    parser.add_argument("--anisotropic", action="store_true", help="for dfield alone")
    options = parser.parse_args(arguments)
    own = partial(ours, realizations=options.realizations, anisotropic=options.anisotropic)
    rows = {
        name: (own(case), theirs(case, False), theirs(case, True))
        for name, case in cases(options.folder)
    }
    print("| Case | dfield | GSTools on values | on normal scores | Ratio to the better |")
    print("|---|---|---|---|---|")
    ratios = [first / min(others) for first, *others in rows.values()]
    for (name, scores), ratio in zip(rows.items(), ratios, strict=True):
        print(f"| {name} | {' | '.join(f'{score:.4g}' for score in scores)} | {ratio:.3f} |")
    print(f"\nGeometric mean of the ratios: {stats.gmean(ratios):.3f}")


if __name__ == "__main__":
    main()
