"""Slow, obvious readings of a multiscale field's weights, through the public interface alone."""

import functools

import numpy as np
from scipy import stats


def every_level(sim):
    return [*sim.plan.levels, *(["remainder"] if "remainder" in str(sim.plan) else [])]


def approximate(sim, point, x):
    """f̃_t at the positions `x`, as the sum of each level's weights."""
    total = np.zeros(len(next(iter(x.values()))))
    for level in sim.plan.levels:
        row, inside, index = sim.weights(level, **point), np.arange(len(total)), []
        for name, size in sim.plan.cell.items():
            h = size * 2.0**level
            cells, k = np.floor(row[name].values / h), np.floor(x[name][inside] / h)
            places = np.minimum(np.searchsorted(cells, k), len(cells) - 1)
            met = cells[places] == k
            inside, index = inside[met], [line[met] for line in (*index, places)]
        total[inside] += row.values[tuple(index)]
    return total


@functools.cache
def rays(d, count):
    """Numbers from 0 to 1, each with a direction."""
    u = stats.qmc.Sobol(d + 1, seed=1).random(count)
    direction = stats.norm.ppf(u[:, 1:])
    return u[:, 0], (direction / np.linalg.norm(direction, axis=1, keepdims=True)).T


def nodes(centres, near, far, count):
    """Positions and weights. Distances from each centre are uniform in their logarithm."""
    names, d = list(centres[0]), len(centres[0])
    u, directions = rays(d, count)
    offsets = directions * near * (far / near) ** u
    x = {
        n: np.concatenate([c[n] + line for c in centres])
        for n, line in zip(names, offsets, strict=True)
    }
    sphere, density = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi, 4: 2 * np.pi**2}[d], 0.0
    for centre in centres:
        r = np.sqrt(sum((x[n] - centre[n]) ** 2 for n in names))
        within = (r > near * 0.999) & (r < far * 1.001)
        density = density + within * count / (
            np.log(far / near) * sphere * np.maximum(r, near) ** d
        )
    return x, 1 / density


def relative_error(
    sim, function, s, point, other=None, near=1e-9, far=1e7, count=2**17, origin=False
):
    """That of X(point), or of X(other) − X(point), for the kernel `function(t, x)`."""
    points = [point] if other is None else [point, other]
    zero = [dict.fromkeys(point, 0.0)] if origin and other is None else []
    x, weight = nodes(points + zero, near, far, count)
    exact = sum(sign * function(t, x) for sign, t in zip((1, -1), points, strict=False))
    found = sum(sign * approximate(sim, t, x) for sign, t in zip((1, -1), points, strict=False))
    return (weight @ np.abs(exact - found) ** s / (weight @ np.abs(exact) ** s)) ** (1 / s)


def covariance(sim, first, second):
    """On unit Gaussian noise, that of two combinations of points, each a list of (factor, point).

    A coarse increment is the sum of its halves, so all levels are first carried down to the finest
    cells that hold any weight; those, and what is left of each parent, are then independent.
    """
    names, total = list(sim.plan.cell), 0.0
    weights_at = functools.cache(sim.weights)
    volume, above = np.prod(list(sim.plan.cell.values())), {}
    for level in [*sim.plan.levels[::-1], *every_level(sim)[len(sim.plan.levels) :]]:
        scale = 1.0 if level == "remainder" else 2.0**level
        own, cells, values = volume * scale ** len(names), [], []
        for side, terms in enumerate((first, second)):
            for factor, point in terms:
                row = weights_at(level, **point)
                lines = [np.floor(row[n].values / sim.plan.cell[n] / scale) for n in names]
                cells.append(
                    np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(names))
                )
                values.append(np.outer(factor * row.values.ravel(), np.eye(2)[side]))
        keys = np.concatenate(cells) @ (2.0 ** (26 * np.arange(len(names))))
        keys, where, which = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.stack([np.bincount(which, v) for v in np.concatenate(values).T], axis=1)
        inherited = np.zeros_like(weights)
        if above and level != "remainder":
            parents = (np.concatenate(cells)[where] // 2) @ (2.0 ** (26 * np.arange(len(names))))
            inherited = above["weights"][np.searchsorted(above["keys"], parents)]
        weights += inherited
        total += own * (weights.prod(axis=1) - inherited.prod(axis=1)).sum()
        above = {"keys": keys, "weights": weights}
    return total
