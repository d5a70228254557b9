"""Every safety factor on a stated or a sought error, with its reason.

Those that steer the search for a cell decide which field a seed gives, so they cannot change.
"""

#: Quadrature finds an error's integral to a few parts in a thousand; this leans to the safe side.
ERROR = 0.01
#: The error of differences is found on fewer nodes, to about 2 %.
DIFFERENCE_ERROR = 0.02
#: On many levels the error is a sample: of some thousand nodes, and of a few of the ways in which a
#: point can sit in its coarse cells.
LEVELS = 0.06
#: A tent attains the bound exactly, and rounding must not put it on the wrong side.
BOUND = 1.001
#: The largest slope among some thousand radii may miss the true one by a little.
SAMPLED_SLOPE = 1.001
#: An error this far above its bound is no fault of quadrature: the Hölder constants are wrong.
CONTRADICTED_BOUND = 1.02
#: A quick estimate that misses a tolerance by no more than this may be its own noise.
ESTIMATE = 1.015
#: The search aims a little past where it expects to pass, which saves a step that only just fails.
OVERSHOOT = 1.01
#: Dropping Haar terms stops at this share of the tolerance, since what is left is an estimate.
DROPPED_TERMS = 0.97
#: A refusal offers this much more than the error that it saw, so that the offer is sure to pass.
OFFERED_TOLERANCE = 1.2


def raised(error: float, margin: float, s: float) -> float:
    """An error with its margin. The root of an integral magnifies its inaccuracy for s < 1."""
    return error * (1 + margin / min(s, 1))


def on_levels(s: float) -> float:
    """The factor by which an error on many levels is raised."""
    return raised(1.0, LEVELS, s)
