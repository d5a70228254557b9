"""Whole scripts, each run by a new Python, with its imports.

Each function does the set-up that is not timed, and returns the job that is.
"""

import os
import subprocess
import sys
import tempfile

OURS = """
from dfield import Axis, Grid, Simulation, kernels, measures
axis = Axis(0, 1, {size})
sim = Simulation(kernels.Epanechnikov(32), measures.Stable(1.5), Grid(y=axis, x=axis))
sim.to_xarray().field.values
"""
SCIPY = """
from benchmarks.peers import scipy_recipe
scipy_recipe(2, {size}, 32)()
"""


def _run(script, **variables):
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | variables)


def cached(size):
    """With the compiled code that an earlier run has left."""
    _run(OURS.format(size=size))
    return lambda: _run(OURS.format(size=size))


def compiling(size):
    """As on a new machine."""

    def job():
        with tempfile.TemporaryDirectory() as empty:
            _run(OURS.format(size=size), NUMBA_CACHE_DIR=empty)

    return job


def scipy_recipe(size):
    return lambda: _run(SCIPY.format(size=size))
