"""What is said alike of data on a grid and at points."""

from collections.abc import Iterator

import numpy as np

from dfield import transforms
from dfield._arrays import Floats
from dfield._fitting.families import Family

#: Ties at a bound are at least so many, and this share of the values.
_FEWEST_TIES, _LEAST_SHARE = 4, 0.02


def anisotropy_cure(family: Family) -> str:
    return f"if the field differs along {' and '.join(family.sharing)}, give anisotropic=True"


def bounds_with_ties(values: Floats) -> dict[float, float]:
    """The share at each end where values pile up, as at a detection limit; but for a floor of 0.

    Rounding repeats values too, but at an end no more often than next to it.
    """
    distinct, counts = np.unique(values, return_counts=True)
    found = {}
    for end, inner in ((0, counts[1:4]), (-1, counts[-4:-1])):
        share = counts[end] / len(values)
        many = counts[end] >= _FEWEST_TIES and share >= _LEAST_SHARE
        if many and (share > 0.1 or counts[end] > 2 * inner.mean()) and (end or distinct[0]):
            found[float(distinct[end])] = float(share)
    return found


def tie_notes(family: Family, values: Floats) -> Iterator[str]:
    if family.transform is not transforms.Marginal:
        for bound, share in bounds_with_ties(values).items():
            yield (
                f"{share:.1%} of the values are exactly {bound:g} and none lies beyond, but this "
                "model knows no such bound; transform=transforms.Marginal keeps it"
            )
