"""A symmetric matrix in blocks, without those left of each row's first, and its Cholesky factor."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dfield._arrays import Floats

#: This share of the diagonal is added to it, so that a matrix that is singular still has a factor.
JITTER = 1e-13


class Skyline:
    """The block (i, j) joins the `shards` i and j, and is held for j from `first[i]` to i."""

    def __init__(self, shards: Sequence[range], first: Sequence[int]) -> None:
        self._cuts, self._first = [slice(k.start, k.stop) for k in shards], first
        #: The diagonal as it was before `factorise`.
        self.variances = np.zeros(0)
        self.blocks = {
            (i, j): np.zeros((len(rows), len(shards[j])))
            for i, rows in enumerate(shards)
            for j in range(first[i], i + 1)
        }

    @property
    def diagonal(self) -> Floats:
        return np.concatenate([self.blocks[i, i].diagonal() for i in range(len(self._cuts))])

    def factorise(self) -> None:
        """In place. Only the lower triangle is read."""
        blocks, first = self.blocks, self._first
        self.variances = self.diagonal
        own = [jitter(self.variances[cut]) for cut in self._cuts]
        for (i, j), block in blocks.items():
            for k in range(max(first[i], first[j]), j):
                block -= blocks[i, k] @ blocks[j, k].T
            block[...] = cholesky(block, own[i]) if i == j else forward(blocks[j, j], block.T).T

    def solve(self, values: Floats) -> Floats:
        """Of a matrix that has been factorised."""
        x, cuts = self.whitened(values), self._cuts
        for (i, j), block in reversed(self.blocks.items()):
            if i == j:
                x[cuts[i]] = backward(block, x[cuts[i]])
            else:
                x[cuts[j]] -= x[cuts[i]] @ block
        return x

    def whitened(self, values: Floats) -> Floats:
        """L⁻¹ times these."""
        x, cuts = values.copy(), self._cuts
        for (i, j), block in self.blocks.items():
            x[cuts[i]] = forward(block, x[cuts[i]]) if i == j else x[cuts[i]] - block @ x[cuts[j]]
        return x

    def corner(self, start: int) -> Floats:
        """The rows and the columns from `start` on."""
        out = np.zeros((self._cuts[-1].stop - start,) * 2)
        for (i, j), block in self.blocks.items():
            rows, columns = (slice(max(k.start - start, 0), k.stop - start) for k in self._of(i, j))
            if columns.stop > 0:
                out[rows, columns] = block[rows.start - rows.stop :, columns.start - columns.stop :]
        return out

    def _of(self, i: int, j: int) -> tuple[slice, slice]:
        return self._cuts[i], self._cuts[j]

    @classmethod
    def factor_of(cls, matrix: Floats) -> "Skyline":
        """Of a dense matrix, which is left as it is."""
        found = cls([range(len(matrix))], [0])
        found.blocks[0, 0] = matrix.copy()
        found.factorise()
        return found

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.diagonal).sum())


def jitter(diagonal: Floats) -> Floats:
    """Where a process begins nothing varies, and any number will do."""
    return np.where(diagonal > 0, JITTER * diagonal, 1.0)


def cholesky(matrix: Floats, added: Floats) -> Floats:
    """In place, from the lower triangle. Raises `LinAlgError` if rounding left it indefinite."""
    matrix.reshape(-1)[:: len(matrix) + 1] += added
    return linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T


def forward(lower: Floats, values: Floats) -> Floats:
    return linalg.solve_triangular(lower, values, lower=True, check_finite=False)


def backward(lower: Floats, values: Floats) -> Floats:
    return linalg.solve_triangular(lower, values, "T", lower=True, check_finite=False)
