"""The name of a source of random bits."""

from dataclasses import dataclass, replace

MAX_SEED = 2**128 - 1
MAX_REALIZATION = 2**53


@dataclass(frozen=True)
class Stream:
    """With a cell's index, this fixes the cell's bits in each of the `realizations`."""

    seed: int
    realizations: range
    path: tuple[int, ...] = ()

    def branch(self, number: int) -> "Stream":
        """An independent stream, for one term of a sum or one ingredient of a mixture."""
        return replace(self, path=(*self.path, number))
