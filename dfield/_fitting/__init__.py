"""From data to a model."""

from dfield._fitting.entry import fit
from dfield._fitting.result import Fit

__all__ = ["Fit", "fit"]
