"""Print a commented starter spec, with a list of the types that it can name."""

import argparse

_STARTER = """\
# A field X(t) = integral of kernel(t - x) against the random measure.
#   dfield plan field.toml               its error, size and memory
#   dfield run field.toml field.zarr     compute it

seed = 7                                 # leave out to draw one; the store records it
dtype = "float32"                        # or "float64"
# realizations = 10                      # or { start = 10, stop = 20 }
# chunks = { y = 512, x = 512 }          # chosen for you if left out

[kernel]
type = "epanechnikov"
radius = 12.0                            # or by axis: { y = 8.0, x = 16.0 }
amplitude = 1.0                          # the value at lag 0

[measure]
type = "stable"
alpha = 1.5                              # 2 is Gaussian; less gives heavier tails
beta = 0.0                               # skewness, from -1 to 1

[method]
type = "multiscale"                      # or "step": one size of cell, for a narrow kernel
# rtol = 0.02                            # the relative error of the values; by default 0.05

[grid]                                   # one to four axes, with any names, in dimension order
y = { start = 0.0, step = 1.0, size = 2048 }
x = { start = 0.0, step = 1.0, size = 2048 }

# In place of [grid], the points of a NetCDF file: uneven axes, a curvilinear grid or a mesh.
#   [template]
#   file = "grid.nc"
#   axes = { y = "lat_rho", x = "lon_rho" }
#
# Realisations that honour measurements (`dfield fit wells.csv` finds a model for them):
#   [given]
#   file = "wells.csv"
#   value = "porosity"
#   axes = { y = "north", x = "east" }
#
# A kernel of your own, from bump.py beside this file:
#   type = "stationary"
#   func = "bump:shape"
#   radius = 12.0
#
# In place of [kernel] and [measure], several variables made of named terms:
#   [terms.rock]
#   kernel = { type = "matern", nu = 1.5, length = 30.0 }
#   measure = "gaussian"
#   [variables.porosity]
#   sum = { rock = 0.03 }
#   mean = 0.2
#   [variables.permeability]
#   type = "exp"
#   model = { sum = { rock = 1.5 }, mean = -30 }
#   attrs = { units = "m2" }
#
# The types and their parameters; `dfield types NAME` explains one.
#
"""


def configure(parser: argparse.ArgumentParser) -> None:
    """The command has no arguments."""


def main(args: argparse.Namespace) -> int:
    from dfield._cli.types import listing

    print(_STARTER + "\n".join(f"# {line}".rstrip() for line in listing()))
    return 0
