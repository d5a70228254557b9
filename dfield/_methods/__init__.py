"""Each method turns a model on a domain into weights, their error and an operator."""

from dfield._methods.exact import Exact
from dfield._methods.multiscale.method import Multiscale
from dfield._methods.step import Step
from dfield._methods.wavelet import Wavelet

__all__ = ["Exact", "Multiscale", "Step", "Wavelet"]
