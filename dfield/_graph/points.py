"""The points of a shot noise, as a dataset."""

import numpy as np
import xarray as xr

from dfield._graph.job import REALIZATION, Job
from dfield._model.boxes import Box, size_of
from dfield._numerics.shot_noise import ShotNoise
from dfield._numerics.shots import Shots

_MAX_POINTS = 2**27


def points_dataset(job: Job, hull: Box) -> xr.Dataset:
    """The variable `mark` along `point`, with positions and realisations as coordinates."""
    assert isinstance(job.operator, ShotNoise)
    noise = job.noise(slice(None))
    expected = size_of(hull) * len(noise) * np.prod(noise.cell) * job.measure.point_intensity()
    if expected > _MAX_POINTS:
        raise ValueError(
            f"the field has about {expected:.2g} points, too many to list; the same seed gives the "
            "same points on a smaller window or for fewer realizations"
        )
    low, high = np.array([(k.start, k.stop) for k in hull]).T * noise.cell
    none = Shots(np.zeros(0, np.int64), np.zeros((0, len(hull))), np.zeros(0))
    batches = job.operator.source.within(noise, low, high)
    number, position, mark = map(np.concatenate, zip(none, *batches, strict=True))
    coords = {name: ("point", line) for name, line in zip(noise.names, position.T, strict=True)}
    if job.realizations is not None:
        coords[REALIZATION] = ("point", job.realizations.start + job.realizations.step * number)
    return xr.Dataset({"mark": ("point", mark)}, coords)
