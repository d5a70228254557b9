"""Lévy bases Λ: independently scattered, infinitely divisible random measures."""

from dfield.measures._base import Measure, Sum
from dfield.measures._compound_poisson import CompoundPoisson
from dfield.measures._gaussian import Gaussian
from dfield.measures._inhomogeneous import Inhomogeneous
from dfield.measures._mixtures import NegativeBinomial, NormalInverseGaussian, VarianceGamma
from dfield.measures._poisson import Poisson
from dfield.measures._stable import Stable
from dfield.measures._subordinators import Gamma, InverseGaussian
from dfield.measures._tempered_stable import TemperedStable
from dfield.measures._triplet import Triplet

__all__ = [
    "CompoundPoisson",
    "Gamma",
    "Gaussian",
    "Inhomogeneous",
    "InverseGaussian",
    "Measure",
    "NegativeBinomial",
    "NormalInverseGaussian",
    "Poisson",
    "Stable",
    "Sum",
    "TemperedStable",
    "Triplet",
    "VarianceGamma",
]
