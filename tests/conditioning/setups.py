import numpy as np

from dfield import Axis, Grid, Observations, Points, measures, simulate

PLANE = Grid(y=Axis(-7, 1, 20), x=Axis(20, -1, 26))
LINE = Grid(x=Axis(0, 1, 40))
GAUSSIAN = measures.Gaussian(0.1, 2.0)
NIG = measures.NormalInverseGaussian(1.0, 0.3, 0.5, 0.1)


def flat(sim, name="field"):
    """(realisations, points)."""
    values = sim.to_xarray()[name].compute(scheduler="synchronous").values
    return values.reshape(-1, int(np.prod(sim.domain.shape)))


def sampled(model, domain, count=8, **options):
    """Observations of a truth on output points, and the numbers of those."""
    truth = flat(simulate(model, domain, seed=99, **options))[0]
    numbers = np.random.default_rng(3).choice(len(truth), count, replace=False)
    return Observations(truth[numbers], Points(**domain.positions(numbers))), numbers


def on_line(values, places, error=0.0):
    return Observations(values, Points(x=np.array(places, float)), error)
