"""The size of a graph does not follow the window's."""

import itertools

import numpy as np
import pytest

from dfield import Axis, Grid
from dfield._storage.batches import writes
from dfield._storage.claim import Claim
from dfield._storage.layout import manifest_for
from dfield._storage.location import Location
from tests.storage.stores import simulation


def batches(size, halo, chosen=True):
    domain = Grid(y=Axis(0.0, 1.0, size), x=Axis(0.0, 1.0, size))
    job = simulation(domain=domain, chunks={"y": 64, "x": 64}, halo=halo)._job
    field = manifest_for(job, None, "none").field
    return writes(job, job, Claim(Location({}), ""), field, np.full(field.grid, chosen))


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_batches_are_no_larger_for_a_window_ten_thousand_times_the_size(halo):
    small, large = (
        max(len(batch.graph) for batch in itertools.islice(batches(size, halo), 5))
        for size in (1600, 160_000)
    )
    assert large <= small


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_batches_cover_the_chosen_chunks_once(halo):
    chosen = np.random.default_rng(0).random((19, 19)) < 0.3
    keys = [key[1:] for batch in batches(1200, halo, chosen) for key in batch.keys]
    assert sorted(keys) == [*map(tuple, np.argwhere(chosen))]
