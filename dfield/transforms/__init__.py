"""Functions of a model's value at each point. Each is a model: it can be added to, or wrapped."""

from dfield.transforms._marginal import Marginal
from dfield.transforms._monotone import Classes, Exp, Positive
from dfield.transforms._pointwise import Pointwise

__all__ = ["Classes", "Exp", "Marginal", "Pointwise", "Positive"]
