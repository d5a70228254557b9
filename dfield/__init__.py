"""Very large infinitely divisible random fields X(t) = ∫ f_t(x) Λ(dx), with a stated error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfield._version import __version__

if TYPE_CHECKING:
    from dfield import kernels, measures
    from dfield._approximation.methods import Exact, Step, Wavelet
    from dfield._check import check
    from dfield._model.axis import Axis
    from dfield._model.domain import Grid, Points
    from dfield._simulation import Simulation
    from dfield._spec import load_spec, stored_spec
    from dfield._storage import verify

__all__ = [
    "Axis",
    "Exact",
    "Grid",
    "Points",
    "Simulation",
    "Step",
    "Wavelet",
    "__version__",
    "check",
    "kernels",
    "load_spec",
    "measures",
    "stored_spec",
    "verify",
]

# Names load on first use: Numba, Dask and xarray take seconds, and `dfield --help` needs none.
_HOMES = {
    "Axis": "_model.axis",
    "Exact": "_approximation.methods",
    "Grid": "_model.domain",
    "Points": "_model.domain",
    "Simulation": "_simulation",
    "Step": "_approximation.methods",
    "Wavelet": "_approximation.methods",
    "check": "_check",
    "load_spec": "_spec",
    "stored_spec": "_spec",
    "verify": "_storage",
}


def __getattr__(name: str) -> Any:
    if name in ("kernels", "measures"):
        return import_module(f"dfield.{name}")
    if name in _HOMES:
        return getattr(import_module(f"dfield.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dfield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
