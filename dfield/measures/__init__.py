"""Lévy bases Λ: independently scattered, infinitely divisible random measures."""

from dfield.measures._compound_poisson import CompoundPoisson
from dfield.measures._gamma import Gamma
from dfield.measures._gaussian import Gaussian
from dfield.measures._inhomogeneous import Inhomogeneous
from dfield.measures._inverse_gaussian import InverseGaussian
from dfield.measures._negative_binomial import NegativeBinomial
from dfield.measures._normal_inverse_gaussian import NormalInverseGaussian
from dfield.measures._poisson import Poisson
from dfield.measures._stable import Stable
from dfield.measures._sum import Sum
from dfield.measures._tempered_stable import TemperedStable
from dfield.measures._triplet import Triplet
from dfield.measures._variance_gamma import VarianceGamma

__all__ = [
    "CompoundPoisson",
    "Gamma",
    "Gaussian",
    "Inhomogeneous",
    "InverseGaussian",
    "NegativeBinomial",
    "NormalInverseGaussian",
    "Poisson",
    "Stable",
    "Sum",
    "TemperedStable",
    "Triplet",
    "VarianceGamma",
]
