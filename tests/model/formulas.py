"""Formulas on values that a test chooses, with no simulation."""

import pickle

import numpy as np

from dfield import Axis, Grid

LINE = Grid(x=Axis(0.0, 1.0, 5))


def evaluated(expression, *values, domain=LINE, t=None, sent=False):
    """`values` stand for the terms, in order. If `sent`, the formula is pickled first."""
    terms = list(dict.fromkeys(expression.terms()))
    formula = expression._formula(domain, terms.index)
    formula = pickle.loads(pickle.dumps(formula)) if sent else formula
    arrays = [np.array(each, float)[None] for each in values]
    for array in arrays:
        array.flags.writeable = False
    everywhere = domain.positions(np.arange(np.prod(domain.shape)))
    return formula(arrays.__getitem__, lambda: t or everywhere)[0]
