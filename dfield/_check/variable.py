"""From one variable and its model to a verdict."""

import math
from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from dfield._check.chances import Chances
from dfield._check.extremes import spike
from dfield._check.field import Field, Unreadable
from dfield._check.pointwise import tally_over_realizations
from dfield._check.predictions import Predictions
from dfield._check.report import Report
from dfield._check.stationary import tally_over_space
from dfield._check.tally import Tally
from dfield._check.undoing import UndoneField
from dfield._geometry.domains import Domain
from dfield._methods.base import Approximation
from dfield._methods.sums import ComputedSum
from dfield._model.algebra import Expression, Term
from dfield._model.peeling import Unknown, peeled

#: The share of the false alarms that goes to a field's extremes.
_SPIKES = 1e-3


def check_variable(
    values: xr.DataArray,
    expression: Expression,
    found: Mapping[Term, Approximation],
    domain: Domain,
    false_alarm: float,
    sensitivity: float,
) -> Report:
    try:
        steps, terms = peeled(expression, domain)
        field = UndoneField(values, domain, steps) if steps else Field(values, domain.dims)
        if not terms.parts:
            return _constant(UndoneField(values, domain, steps))
        total, chances = ComputedSum(terms, found, domain), any(step.merges for step in steps)
        predictions = Chances(total, expression) if chances else Predictions(total)
        tallies = tallies_of(field, total, predictions)
    except Unreadable as error:
        return Report("fail", str(error))
    except Unknown as error:
        return Report("not checked", str(error))
    remedy = "a larger window or more realisations" if total.stationary else "more realisations"
    relative, difference = total.errors()
    report = _judge(tallies, false_alarm, sensitivity, remedy, chances)
    if total.stationary and report.verdict != "fail":
        reason = spike(field, total.law(0), _SPIKES * false_alarm)
        report = replace(report, verdict="fail", reason=reason) if reason else report
    return replace(report, relative_error=relative, difference_error=difference, chances=chances)


def tallies_of(field: Field, total: ComputedSum, predictions: Predictions) -> list[Tally]:
    return (tally_over_space if total.stationary else tally_over_realizations)(field, predictions)


def _constant(field: UndoneField) -> Report:
    for _, bounds in field.tiles(field.tile_shape(field.shape[1:])):
        if (bounds["low"] > 0).any() or (bounds["high"] < 0).any():
            return Report("fail", "the model is not random, and the field has other values")
    return Report("pass", "the model is not random, and the field has its values", 0.0)


def _judge(
    tallies: list[Tally], false_alarm: float, wanted: float, remedy: str, chances: bool
) -> Report:
    # Bonferroni: the real and the imaginary part of every comparison share the false alarms.
    chance = false_alarm / sum(2 * len(tally.expectation.u) for tally in tallies)
    tables = [tally.comparisons(chance) for tally in tallies]
    comparisons = tuple(row for table in tables for row in table)
    # Both the marginal law and the dependence must have been seen clearly enough.
    least = [min(row.sensitivity for row in table) for table in tables]
    differences = [d for d, tally in zip(least, tallies, strict=True) if tally.differences]
    reached = max(least[0], min(differences, default=0.0))
    worst = max(comparisons, key=lambda row: row.deviation)
    if worst.deviation > 1:
        reason = (
            f"the law of {worst.quantity} is {worst.deviation:.3g} margins from the model's; "
            f"a right field fails at most about once in {1 / false_alarm:,.0f} checks"
        )
        return Report("fail", reason, reached, comparisons)
    changed = "a chance" if chances else "the amount of noise"
    shown = f"a change of {100 * reached:.3g} % in {changed} would have shown"
    if reached <= wanted:
        reason = f"the field agrees with the model, and {shown}"
        if chances and not differences:
            reason = f"the marginal law is the model's, and {shown}; dependence was not checked"
        return Report(
            "pass", reason, reached, comparisons, marginal_only=chances and not differences
        )
    if math.isinf(reached):
        shown = "the data are too few to show even a gross error"
    else:
        shown = f"only {shown}, and a pass needs {100 * wanted:g} %"
    reason = f"nothing speaks against the model, but {shown}; use {remedy}"
    return Report("inconclusive", reason, reached, comparisons)
