"""Tables to draw one stable half y given the mean h of both, whose density is p(y)·p(2h − y).

The line is cut at a grid that a float's bits give, 128 ticks to each doubling of |x| + core. Runs
of ticks form *pieces*, on which ln p is a polynomial, and shorter runs form *strips*. For h in one
strip and y in another, the unimodality of p gives an envelope and a squeeze. So each strip of h has
a row, which is an alias table of the envelope's mass on the strips of y.

By symmetry y is the half on the mode's side of h. The strips reach so far that a half lies beyond
with a chance below 2^−32. y never does, and if h does, y has the density p.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined
from dfield._random.elementary import exp, fma, log, to_bits
from dfield._random.splits.stable_density import log_density

#: An entry of a row holds, from the lowest bit up: the squeezes of its own strip and of its alias
#: in 256ths, the alias, and the chance to keep its own strip.
ALIAS_SHIFT, CHANCE_SHIFT, CHANCE_BITS = 16, 28, 35
#: What `Table.rows` holds of each row. The side is 1 if y ≤ h, and −1 if y ≥ h.
START, FIRST, COUNT, SIDE = range(4)

_TICK_BITS = 7
_TICKS = 1 << _TICK_BITS
#: Up to this α the density's finest features lie at the origin of the S1 form, and not of S0.
_LAST_UNSHIFTED = 0.8
#: Below these values of ln(|x|·p(x)), strips are not refined, and p is taken to be 0.
_RARE, _NEVER = -45.0, -90.0
#: A strip's mass times the change of ln p across it is at most this over √α.
_WASTE = 5e-4
#: The envelope is raised by this, to cover the error of ln p and its own rounding to float32.
_MARGIN = 2e-4
#: Strips at the ends of a row are left out if ln of their share is below this.
_LEAST_SHARE = -33.0
# Close to Chebyshev's
_NODES = np.array([-0.981, -0.831, -0.556, -0.195, 0.195, 0.556, 0.831, 0.981])


class Density(NamedTuple):
    """A row of `polynomials` holds a piece's middle, its inverse half width, and coefficients."""

    core: float
    piece_at: Any
    polynomials: Floats


class Table(NamedTuple):
    """Row 0 and the last row are for h beyond ±`reach`. `envelopes` are logarithms."""

    density: Density
    shifted: bool
    reach: float
    row_at: Any
    edges: Floats
    rows: Any
    entries: Integers
    envelopes: Any


@inlined
def tick(x: float, core: float, count: int) -> Any:
    """The number of the tick before x, in a grid of `count` intervals around 0."""
    half = count >> 1
    k = min((to_bits(abs(x) + core) - to_bits(core)) >> (52 - _TICK_BITS), half - 1)
    return np.uint64(half + (k ^ (to_bits(x) >> 63)))


@inlined
def interpolated(core: float, piece_at: Any, polynomials: Any, x: float) -> float:
    """ln p(x)."""
    piece = piece_at[tick(x, core, piece_at.size)]
    t, value = (x - polynomials[piece, 0]) * polynomials[piece, 1], polynomials[piece, 9]
    for n in range(7):
        value = fma(value, t, polynomials[piece, 8 - n])
    return value


@lru_cache(maxsize=8)
def stable_table(alpha: float, beta: float) -> Table:
    """For α < 2 and the scale 1."""
    shifted = alpha > _LAST_UNSHIFTED
    inner = 0 if shifted else int(7 / alpha)
    # The other half, 2h − y, lies up to three times as far out as the strips do.
    core, octaves = math.ldexp(1.0, -inner), inner + math.ceil(32 / min(alpha, 1)) + 2
    steps = np.arange(octaves * _TICKS + 1)
    sizes = np.ldexp(1 + steps % _TICKS / _TICKS, steps // _TICKS - inner) - core
    grid = np.concatenate((-sizes[:0:-1], sizes))
    density = _fit(lambda x: log_density(alpha, beta, x, shifted=shifted), grid, core)
    logs, log_sizes = evaluate(density, grid)
    mode = int(np.argmax(logs))
    near = slice(mode - 1, mode + 2)
    peak = grid[mode - 1], grid[mode + 1], 2 * logs[mode] - logs[near].min()

    def too_wide(start: Integers, stop: Integers) -> Any:
        at_mode = (start <= mode) & (mode <= stop)
        top = np.where(at_mode, logs[mode], np.maximum(logs[start], logs[stop]))
        change = top - np.minimum(logs[start], logs[stop])
        waste = _exponentials(top) * (grid[stop] - grid[start]) * np.minimum(change, 1)
        return (waste > _WASTE / math.sqrt(alpha)) | (change > 1) & (top + log_sizes[start] > _RARE)

    cuts = _bisect(np.arange(2 * _TICKS, grid.size - 2 * _TICKS, _TICKS), too_wide)
    row_at = np.searchsorted(cuts, np.arange(grid.size - 1), side="right").astype(np.uint16)
    edges, most = grid[cuts], (cuts.size + 1) * cuts.size
    rows = np.zeros((cuts.size + 1, 4), np.int32)
    entries, envelopes = np.zeros(most, np.int64), np.zeros(most, np.float32)
    used = _fill_rows(density, peak, edges, rows, entries, envelopes)
    kept = entries[:used].copy(), envelopes[:used].copy()
    return Table(density, shifted, float(edges[-1]), row_at, edges, rows, *kept)


def _bisect(cuts: Integers, too_wide: Callable[[Integers, Integers], Any]) -> Integers:
    """Halve the runs between these ticks for as long as they are too wide."""
    found, start, stop = [cuts], cuts[:-1], cuts[1:]
    while start.size:
        halved = too_wide(start, stop) & (stop - start > 1)
        start, stop = start[halved], stop[halved]
        found.append((start + stop) // 2)
        start, stop = np.concatenate((start, found[-1])), np.concatenate((found[-1], stop))
    return np.sort(np.concatenate(found))


def _fit(function: Callable[[Floats], Floats], grid: Floats, core: float) -> Density:
    polynomials = np.empty((grid.size, 2 + _NODES.size))

    def too_wide(start: Integers, stop: Integers) -> Any:
        middle, half = (grid[stop] + grid[start]) / 2, (grid[stop] - grid[start]) / 2
        values = function(middle + half * _NODES[:, None])
        powers = _coefficients(values)
        polynomials[start] = np.vstack((middle, 1 / half, powers)).T
        weight = _exponentials(values.max(axis=0)) * (np.abs(middle) + core)
        error = np.abs(powers[-1]) / 400 + np.abs(powers[-2]) / 2000  # of the next Chebyshev term
        return (error > np.where(weight > 1e-4, 2e-8, 8e-7)) & (weight > 1e-40)

    cuts = _bisect(np.arange(0, grid.size, _TICKS), too_wide)
    piece_at = np.repeat(np.arange(cuts.size - 1, dtype=np.uint16), np.diff(cuts))
    return Density(core, piece_at, polynomials[cuts[:-1]])


def _coefficients(values: Floats) -> Floats:
    """Of the polynomials through values at the nodes, by Björck and Pereyra's method.

    A linear solver would round differently from one machine to the next.
    """
    c, count = values.copy(), _NODES.size
    for k in range(1, count):
        c[k:] = (c[k:] - c[k - 1 : -1]) / (_NODES[k:] - _NODES[:-k])[:, None]
    for k in reversed(range(count - 1)):
        c[k:-1] -= _NODES[k] * c[k + 1 :]
    return c


@compiled
def _exponentials(x: Any) -> Any:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = exp(x[i])
    return out


@compiled
def evaluate(density: Density, x: Any) -> tuple[Any, Any]:
    """ln p(x) and ln(|x| + core)."""
    core, piece_at, polynomials = density
    logs, log_sizes = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        logs[i] = interpolated(core, piece_at, polynomials, x[i])
        log_sizes[i] = log(abs(x[i]) + core)
    return logs, log_sizes


@inlined
def _bounds(peak: Any, start: float, stop: float, one: float, other: float) -> tuple[float, float]:
    """The least and the most of ln p on an interval, from its values at the ends."""
    return min(one, other), peak[2] if start <= peak[1] and peak[0] <= stop else max(one, other)


@compiled
def _fill_rows(
    density: Density, peak: Any, edges: Any, rows: Any, entries: Any, envelopes: Any
) -> int:
    """`peak` holds an interval around the mode, and a bound of ln p. Returns the entries used."""
    core, piece_at, polynomials = density
    strips, used = edges.size - 1, 0
    logs, log_sizes = evaluate(density, edges)
    least, most, log_width = np.empty(strips), np.empty(strips), np.empty(strips)
    for j in range(strips):
        least[j], most[j] = _bounds(peak, edges[j], edges[j + 1], logs[j], logs[j + 1])
        possible = most[j] + log_sizes[j] > _NEVER
        log_width[j] = log(edges[j + 1] - edges[j]) if possible else -math.inf
    floor, roof, mass = np.empty(strips), np.empty(strips, np.float32), np.empty(strips)
    order = np.empty(strips, np.int64)
    for row in range(strips + 2):
        own = min(max(row - 1, 0), strips - 1)
        if log_width[own] == -math.inf:
            continue
        low, high, right = edges[own], edges[own + 1], edges[own] >= peak[0]
        first, stop, largest = 0 if right else own, own + 1 if right else strips, -math.inf
        for j in range(first, stop):
            start, end = 2.0 * low - edges[j + 1], 2.0 * high - edges[j]
            start, end = (max(start, low), end) if right else (start, min(end, high))
            one = interpolated(core, piece_at, polynomials, start)
            other = interpolated(core, piece_at, polynomials, end)
            below, above = _bounds(peak, start, end, one, other) if own == row - 1 else (0.0, 0.0)
            floor[j], roof[j] = least[j] + below - _MARGIN, most[j] + above + _MARGIN
            mass[j] = roof[j] + log_width[j]
            largest = max(largest, mass[j])
        if own == row - 1:  # in the strip of h itself, y may lie on the wrong side
            floor[own] = -math.inf
        while mass[first] < largest + _LEAST_SHARE:
            first += 1
        while mass[stop - 1] < largest + _LEAST_SHARE:
            stop -= 1
        for j in range(first, stop):
            mass[j], envelopes[used + j - first] = exp(mass[j] - largest), roof[j]
            floor[j] = min(256.0 * exp(floor[j] - roof[j]), 255.0)
        _fill_aliases(mass[first:stop], floor[first:stop], order, entries[used:])
        rows[row, START], rows[row, FIRST], rows[row, COUNT] = used, first, stop - first
        rows[row, SIDE] = 1 if right else -1
        used += stop - first
    return used


@inlined
def _fill_aliases(mass: Any, squeeze: Any, order: Any, entries: Any) -> None:
    """Walker's method. `order` has light strips from the front, and heavy ones from the back."""
    count, total = mass.size, 0.0
    for j in range(count):
        total += mass[j]
    light, heavy = 0, count
    for j in range(count):
        mass[j] *= count / total
        if mass[j] < 1.0:
            order[light], light = j, light + 1
        else:
            order[heavy - 1], heavy = j, heavy - 1
    for k in range(count):
        # A heavy strip that turns light is then at the end of the light ones.
        j, alias = order[k], order[heavy] if k < heavy < count else order[k]
        chance = np.int64(min(mass[j], 1.0) * (2.0**CHANCE_BITS - 1.0) + 0.5)
        squeezes = np.int64(squeeze[j]) | np.int64(squeeze[alias]) << 8
        entries[j] = chance << CHANCE_SHIFT | alias << ALIAS_SHIFT | squeezes
        if alias != j:
            mass[alias] -= 1.0 - mass[j]
            heavy += mass[alias] < 1.0
