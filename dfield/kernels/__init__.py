"""Kernels f_t(x). A size is one number, or a mapping from axis names to numbers."""

from dfield.kernels._base import Kernel, StationaryKernel
from dfield.kernels._causal import AmbitCone, OrnsteinUhlenbeck
from dfield.kernels._covariance import from_covariance
from dfield.kernels._custom import General, Stationary
from dfield.kernels._matern import Matern
from dfield.kernels._power_law import PowerLaw
from dfield.kernels._processes import FractionalField, FractionalMotion, LevyProcess, LevySheet
from dfield.kernels._pyramid import Pyramid
from dfield.kernels._radial import Ball, Epanechnikov, Exponential, Gaussian, RadialKernel
from dfield.kernels._sampled import Sampled, from_array
from dfield.kernels._spectrum import from_spectrum
from dfield.kernels._varying import Varying

__all__ = [
    "AmbitCone",
    "Ball",
    "Epanechnikov",
    "Exponential",
    "FractionalField",
    "FractionalMotion",
    "Gaussian",
    "General",
    "Kernel",
    "LevyProcess",
    "LevySheet",
    "Matern",
    "OrnsteinUhlenbeck",
    "PowerLaw",
    "Pyramid",
    "RadialKernel",
    "Sampled",
    "Stationary",
    "StationaryKernel",
    "Varying",
    "from_array",
    "from_covariance",
    "from_spectrum",
]
