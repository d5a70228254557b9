"""Lévy bases Λ: independently scattered, infinitely divisible random measures."""

from dfield.measures._gamma import Gamma
from dfield.measures._gaussian import Gaussian
from dfield.measures._poisson import Poisson
from dfield.measures._stable import Stable

__all__ = ["Gamma", "Gaussian", "Poisson", "Stable"]
