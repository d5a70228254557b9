"""`fit`, which checks its arguments and hands the data to the method for their kind."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dfield._fitting.grids import fit_grid
from dfield._fitting.requested import Request
from dfield._fitting.result import Fit
from dfield._observations import Observations


def fit(
    data: Any,
    *,
    kernel: type | None = None,
    measure: type | None = None,
    transform: type | bool | None = None,
    anisotropic: bool = False,
    nugget: bool | None = None,
    fixed: Mapping[str, Any] | None = None,
    unit: str | None = None,
) -> Fit:
    """Fit transform(mean + Model(kernel, measure) + Nugget) to data on a grid or at points.

    If the kernel or the measure is left out, all that is left out is chosen from a short list by
    cross-validation, and the comparison is printed. With both given there is no transform, and a
    nugget only at scattered points, unless you ask otherwise.

    Parameters
    ----------
    data : xarray.DataArray, Dataset of one variable, or Observations
        An array has 1 to 3 evenly spaced axes, and may have gaps (NaN) and a dimension of repeats,
        "realization", "member" or "ensemble". It may be lazy and larger than memory.
    kernel : class, optional
        A stationary kernel, such as `kernels.Matern`. Its amplitude stays 1, since the measure's
        scale does the same job.
    measure : class, optional
        `measures.Gaussian`, `Stable`, `NormalInverseGaussian`, `VarianceGamma` or `Gamma`.
    transform : class or False, optional
        `transforms.Exp`, `Positive` or `Marginal`; False rules out any.
    anisotropic : bool
        Whether to fit a size for each axis, and an angle from x towards y. Time has a size of its
        own in any case.
    nugget : bool, optional
        Whether to add a `Nugget`.
    fixed : mapping, optional
        Known values, by the keys of `Fit.parameters`, as in `{"measure.beta": 0.0}`.
    unit : {"days", "hours", "minutes", "seconds"}, optional
        The unit that the model counts time in. An array with an axis of dates needs it.

    Returns
    -------
    Fit
        It has the `model`, its `parameters`, their `intervals()`, `notes` and a `figure()`.

    Examples
    --------
    >>> truth = Model(kernels.Epanechnikov(8.0), measures.Stable(1.5))
    >>> data = simulate(truth, Grid(x=Axis(0, 1, 50_000)), seed=1).to_xarray()
    >>> found = fit(data, kernel=kernels.Epanechnikov, measure=measures.Stable)
    >>> round(found.parameters["kernel.radius"]), round(found.parameters["measure.alpha"], 1)
    (8, 1.5)
    """
    fixed = {} if fixed is None else fixed
    request = Request(kernel, measure, transform, anisotropic, nugget, fixed, unit)
    if isinstance(data, Observations):
        from dfield._fitting.stations import fit_stations

        found = fit_stations(data, request)
    else:
        found = fit_grid(_array(data), request)
    if found.comparison:
        print(found.table())
    return found


def _array(data: Any) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        names = [name for name, variable in data.data_vars.items() if variable.size > 1]
        if len(names) != 1:
            raise ValueError(f"fit takes one variable, as in data[name]; the dataset has {names}")
        return data[names[0]]
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            "fit needs an xarray.DataArray, whose dimensions name the axes, or "
            f"dfield.Observations; got {type(data).__name__}"
        )
    return data
