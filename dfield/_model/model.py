"""A kernel and a measure, before any domain or method."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dfield._arguments import require
from dfield._geometry.axis import Axis, check_names
from dfield._geometry.domains import Domain, Grid
from dfield._model.algebra import Term
from dfield._model.decay import on_domain
from dfield._model.integrals import Integrals
from dfield._model.theory import Theory
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure


@dataclass(frozen=True, eq=False, repr=False)
class Model(Term):
    """The random field X(t) = ∫ f_t(x) Λ(dx).

    A model is an immutable value. It says what the field is; `simulate` computes it on a domain.
    Models can be added, multiplied by numbers and given a mean, as in `0.2 + 0.03 * rock`. Equal
    models are the same field, and different ones are independent unless they share their noise.

    Parameters
    ----------
    kernel : kernels.Kernel
        The functions f_t, which shape the field's dependence.
    measure : measures.Measure
        The noise Λ, which shapes its marginal law and its tails.
    noise : str, optional
        A name for Λ. Models with the same name integrate one Λ, so their measures must be equal.
        Equal kernels and measures under different names give independent copies of a field.

    Examples
    --------
    >>> rock = Model(kernels.Matern(1.5, 30.0), measures.NormalInverseGaussian(1.0))
    >>> round(rock.theory(["y", "x"]).variance(), 3)
    1.0
    """

    kernel: Kernel
    measure: Measure
    noise: str | None = None

    def __post_init__(self) -> None:
        require(
            self.kernel, Kernel, "kernel must come from dfield.kernels, as in Epanechnikov(1.0)"
        )
        require(self.measure, Measure, "measure must come from dfield.measures, as in Stable(1.5)")
        super().__post_init__()

    @property
    def basis(self) -> Measure:
        return self.measure

    def theory(self, axes: Sequence[str] | str | Domain) -> Theory:
        """The model's own moments and laws. Nothing is planned or drawn.

        Parameters
        ----------
        axes : sequence of str, str, Grid or Points
            The names of the field's axes. Positions then default to the origin. A domain also
            brings its first point as that default, its dates and its periodic axes.

        Examples
        --------
        >>> model = Model(kernels.OrnsteinUhlenbeck(rate=0.5), measures.Gaussian())
        >>> round(model.theory("t").covariance(2.0), 4)
        0.3679
        """
        if not isinstance(axes, Domain):
            names = [axes] if isinstance(axes, str) else axes
            require(names, Iterable, 'axes must be names, as in ["y", "x"], or a domain')
            check_names(names := list(names), "a theory")
            if len(set(names)) < len(names):
                raise ValueError(f"each axis needs a name of its own, got {names}")
            axes = Grid(**dict.fromkeys(names, Axis(0.0, 1.0, 1)))
        first = axes.positions(np.zeros(1, np.int64))
        return Theory(Integrals(on_domain(self.kernel, axes, first), self.measure, axes))
