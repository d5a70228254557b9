"""Any kernel at any points: its weights, computed patch by patch, times the increments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._approximation.lattice import Footprints, Lattice
from dfield._model.arrays import Floats
from dfield._model.boxes import Box, flat_indices, overlap, size_of, slabs, slices
from dfield._model.domain import Domain
from dfield._numerics.noise import Noise
from dfield._numerics.operator import NOISE_AT_ONCE, Operator, batches
from dfield._numerics.patches import patches, tight

#: Enough weights for a matrix product to run at full speed.
_WEIGHTS_AT_ONCE = 2**21
_FEW_CELLS = 2**12


@dataclass(frozen=True, eq=False)
class WeightedSum(Operator):
    """Each weight is computed once and used for all the realisations of the chunk."""

    lattice: Lattice
    domain: Domain

    technique = "each point's weights times the increments, as matrix products"

    @property
    def weighs_each_point(self) -> bool:
        return True

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        footprints = self.lattice.place(
            self.domain.positions(flat_indices(window, self.domain.shape))
        )
        room = max(NOISE_AT_ONCE // len(noise), 16)

        def shares_noise(points: int, hull: float, cells: float) -> bool:
            return hull <= min(room, cells + _FEW_CELLS) or tight(points, hull, cells)

        total = np.empty((len(noise), len(footprints)))
        for rows in patches(footprints, shares_noise):
            total[:, rows] = _sum(footprints.take(rows), noise, room)
        out[...] = total.reshape(out.shape)


def _sum(footprints: Footprints, noise: Noise, room: int) -> Floats:
    total = np.zeros((len(noise), len(footprints)))
    groups = [(rows, footprints.take(rows)) for rows in patches(footprints, tight)]
    for tile in slabs(footprints.hull(), room):
        increments = noise.read(tile)
        for rows, group in groups:
            box = overlap(group.hull(), tile)
            if not size_of(box):
                continue
            block = increments[:, *slices(box, tile)].reshape(len(noise), -1)
            for some in batches(len(rows), _WEIGHTS_AT_ONCE / size_of(box)):
                weights = group.take(some).weights_on(box)
                total[:, rows[some]] += block @ weights.reshape(len(weights), -1).T
    return total
