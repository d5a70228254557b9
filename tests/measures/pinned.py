"""Digests of each stream whose bits are the same on every machine. Run it to print them."""

import hashlib
import json

import numpy as np
import xarray as xr

from dfield import measures as m
from dfield._geometry.cells import Cells
from dfield._random.stream import Stream

RAMP = xr.DataArray(np.arange(40.0) / 39, {"x": np.arange(-20.0, 20)})
PORTABLE = {
    "gaussian": m.Gaussian(1, 2),
    "stable": m.Stable(1.5, -0.5, 2),
    "stable 0.4": m.Stable(0.4, 1),
    "stable 1": m.Stable(1, 0.5),
    "gamma small": m.Gamma(4, 3),
    "gamma large": m.Gamma(20, 3),
    "poisson small": m.Poisson(20),
    "poisson large": m.Poisson(400),
    "inverse gaussian": m.InverseGaussian(2, 3),
    "nig": m.NormalInverseGaussian(2, 1, 0.5, 0.3),
    "variance gamma": m.VarianceGamma(1, 0.5, 0.3, 0.1),
    "negative binomial": m.NegativeBinomial(20, 0.3),
    "tempered small": m.TemperedStable(0.7, 5, 0.2),
    "tempered large": m.TemperedStable(0.3, 1e6, 0.5),
    "sum": m.Gamma(1) + m.Gamma(1),
    "inhomogeneous": m.Inhomogeneous(m.Gamma(40), RAMP),
    "varying beta": m.Stable(1.2, RAMP),
}


def digests():
    stream = Stream(2**100 + 7, range(3, 5))
    cells = Cells(("y", "x"), (0.3, 0.21), (range(2**40, 2**40 + 30), range(-50, 50, 3)))
    arrays = {name: [measure.draw(stream, cells)] for name, measure in PORTABLE.items()}
    arrays["points"] = m.Inhomogeneous(m.Poisson(20), RAMP * 2).points(stream, cells)
    return {
        name: hashlib.sha256(b"".join(a.astype("<f8").tobytes() for a in parts)).hexdigest()[:16]
        for name, parts in arrays.items()
    }


if __name__ == "__main__":
    print(json.dumps(digests()))
