"""Imported by the process that local workers are forked from, so that each starts ready."""

import importlib

from dfield._cli.cluster import importing

with importing():
    importlib.import_module("dfield._simulation")
    # Numba builds its tables on the first call, even of a function that is in its cache.
    importlib.import_module("numba").njit(lambda: None)()
