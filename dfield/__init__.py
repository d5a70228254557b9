"""Very large infinitely divisible random fields X(t) = ∫ f_t(x) Λ(dx), with a stated error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfield._version import __version__

if TYPE_CHECKING:
    from dfield import kernels, measures, transforms
    from dfield._check import check
    from dfield._fitting import Fit, fit
    from dfield._geometry.axis import Axis
    from dfield._geometry.domains import Grid
    from dfield._geometry.points import Points
    from dfield._methods.exact import Exact
    from dfield._methods.multiscale.method import Multiscale
    from dfield._methods.step import Step
    from dfield._methods.wavelet import Wavelet
    from dfield._model.model import Model
    from dfield._model.nugget import Nugget
    from dfield._observations import Observations
    from dfield._simulation import Simulation, simulate
    from dfield._spec import load_spec, stored_spec
    from dfield._storage import verify

__all__ = [
    "Axis",
    "Exact",
    "Fit",
    "Grid",
    "Model",
    "Multiscale",
    "Nugget",
    "Observations",
    "Points",
    "Simulation",
    "Step",
    "Wavelet",
    "__version__",
    "check",
    "fit",
    "kernels",
    "load_spec",
    "measures",
    "simulate",
    "stored_spec",
    "transforms",
    "verify",
]

# Names load on first use: Numba, Dask and xarray take seconds, and `dfield --help` needs none.
_HOMES = {
    "Axis": "_geometry.axis",
    "Exact": "_methods.exact",
    "Fit": "_fitting",
    "Grid": "_geometry.domains",
    "Model": "_model.model",
    "Multiscale": "_methods.multiscale.method",
    "Nugget": "_model.nugget",
    "Observations": "_observations",
    "Points": "_geometry.points",
    "Simulation": "_simulation",
    "Step": "_methods.step",
    "Wavelet": "_methods.wavelet",
    "check": "_check",
    "fit": "_fitting",
    "load_spec": "_spec",
    "simulate": "_simulation",
    "stored_spec": "_spec",
    "verify": "_storage",
}


def __getattr__(name: str) -> Any:
    if name in ("kernels", "measures", "transforms"):
        return import_module(f"dfield.{name}")
    if name in _HOMES:
        return getattr(import_module(f"dfield.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dfield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
