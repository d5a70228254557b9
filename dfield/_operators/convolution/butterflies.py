"""The straight-line pieces of the FFT.

Eight independent transforms run side by side, one in each lane. An element is eight real parts
followed by eight imaginary parts, and a root of unity in a table is two doubles.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from numba.core import cgutils

from dfield._operators.convolution.vectors import (
    DOUBLE,
    LANES,
    VECTOR,
    Integer,
    Vector,
    emitted,
    loop,
    switch,
    transpose,
)

RADICES = (2, 3, 4, 5, 6, 7, 8, 9, 10)
ELEMENT = 2 * VECTOR  # bytes
ROOT = 2 * DOUBLE


@dataclass(frozen=True)
class _Complex:
    re: Vector
    im: Vector

    @staticmethod
    def load(address: Integer) -> _Complex:
        return _Complex(address.load(), (address + VECTOR).load())

    @staticmethod
    def root(address: Integer) -> _Complex:
        return _Complex(address.broadcast(), (address + DOUBLE).broadcast())

    def store(self, address: Integer) -> None:
        self.re.store(address)
        self.im.store(address + VECTOR)

    def __add__(self, other: _Complex) -> _Complex:
        return _Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: _Complex) -> _Complex:
        return _Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: _Complex) -> _Complex:
        re = (self.re * other.re).plus_product(-self.im, other.im)
        return _Complex(re, (self.re * other.im).plus_product(self.im, other.re))

    def conjugate(self) -> _Complex:
        return _Complex(self.re, -self.im)

    def scaled(self, factor: Vector | float) -> _Complex:
        return _Complex(self.re * factor, self.im * factor)

    def plus_scaled(self, other: _Complex, factor: float) -> _Complex:
        re = self.re.plus_product(other.re, factor)
        return _Complex(re, self.im.plus_product(other.im, factor))

    def turned(self, steps: int, circle: int) -> _Complex:
        """Times exp(2πi · steps / circle)."""
        if steps == 0:
            return self
        quarter = _Complex(-self.im, self.re)
        if 4 * abs(steps) == circle:
            return quarter if steps > 0 else _Complex(self.im, -self.re)
        angle = math.tau * steps / circle
        return self.scaled(math.cos(angle)).plus_scaled(quarter, math.sin(angle))


def _dft(x: Sequence[_Complex], sign: int) -> list[_Complex]:
    """y_k = Σ_j x_j exp(sign · 2πi jk/n)."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    p = next(factor for factor in range(2, n + 1) if n % factor == 0)
    if p == n:
        return _odd_dft(x, sign)
    q = n // p
    if math.gcd(p, q) == 1:  # Good and Thomas: coprime factors need no turns between them
        inner = [_dft([x[(a * q + b * p) % n] for b in range(q)], sign) for a in range(p)]
        outer = [_dft([inner[a][k] for a in range(p)], sign) for k in range(q)]
        return [outer[k % q][k % p] for k in range(n)]
    inner = [_dft(x[a::p], sign) for a in range(p)]
    outer = [_dft([inner[a][k].turned(sign * a * k, n) for a in range(p)], sign) for k in range(q)]
    return [outer[k % q][k // q] for k in range(n)]


def _odd_dft(x: Sequence[_Complex], sign: int) -> list[_Complex]:
    """Terms j and n − j share a cosine and a sine, as do results k and n − k."""
    n = len(x)
    half = range(1, (n + 1) // 2)
    sums = {j: x[j] + x[n - j] for j in half}
    differences = {j: x[j] - x[n - j] for j in half}
    y = [sum(sums.values(), x[0])] * n
    for k in half:
        angles = {j: math.tau * math.remainder(j * k, n) / n for j in half}
        even, odd = x[0], differences[1].scaled(math.sin(angles[1]))
        for j in half:
            even = even.plus_scaled(sums[j], math.cos(angles[j]))
        for j in half[1:]:
            odd = odd.plus_scaled(differences[j], math.sin(angles[j]))
        y[k], y[n - k] = even + odd.turned(sign, 4), even - odd.turned(sign, 4)
    return y


def _butterfly(legs: Sequence[Integer], roots: Integer | None, sign: int) -> None:
    def twiddled(values: list[_Complex]) -> list[_Complex]:
        if roots is None:
            return values
        factors = (_Complex.root(roots + k * ROOT) for k in range(len(legs) - 1))
        pairs = zip(values[1:], factors, strict=True)
        return [values[0], *(v * (w if sign < 0 else w.conjugate()) for v, w in pairs)]

    x = [_Complex.load(leg) for leg in legs]
    y = twiddled(_dft(x, sign)) if sign < 0 else _dft(twiddled(x), sign)
    for value, leg in zip(y, legs, strict=True):
        value.store(leg)


def _stage(start: Integer, size: Integer, stage: tuple[Integer, ...], sign: int) -> None:
    """One flat loop: nested ones would cost more to start than short stages take."""
    actual_radix, span, roots = stage
    builder, gap = start.builder, span * ELEMENT
    case = actual_radix.where(roots.compare("!=", 0), actual_radix * -1)
    for signed in switch(case, [*RADICES, *(-radix for radix in RADICES)]):
        radix, twiddled = abs(signed), signed > 0
        next_offset = cgutils.alloca_once_value(builder, (span * 0).value)
        with loop(size, radix * ELEMENT) as progress:
            offset = Integer(builder, builder.load(next_offset))  # within the block, in elements
            first = start + progress - offset * ((radix - 1) * ELEMENT)
            legs = [first + gap * k for k in range(radix)]
            _butterfly(legs, roots + offset * ((radix - 1) * ROOT) if twiddled else None, sign)
            following = offset + 1
            builder.store(following.where(following.compare("<", span), 0).value, next_offset)


@emitted()
def forward_stage(start: Integer, size: Integer, stage: tuple[Integer, ...]) -> None:
    """Decimate in frequency. `stage` is the radix, the elements between legs, and roots or 0."""
    _stage(start, size, stage, -1)


@emitted()
def inverse_stage(start: Integer, size: Integer, stage: tuple[Integer, ...]) -> None:
    """Undo `forward_stage`, but for a factor of the radix."""
    _stage(start, size, stage, +1)


@emitted()
def middle_stage(start: Integer, size: Integer, actual_radix: Integer, spectrum: Integer) -> None:
    """The last forward stage, times the conjugate spectrum, and the first inverse stage."""
    for radix in switch(actual_radix, RADICES):
        with loop(size, radix * ELEMENT) as progress:
            places = [progress + k * ELEMENT for k in range(radix)]
            y = _dft([_Complex.load(start + at) for at in places], -1)
            factors = (_Complex.load(spectrum + at).conjugate() for at in places)
            x = _dft([value * factor for value, factor in zip(y, factors, strict=True)], +1)
            for value, at in zip(x, places, strict=True):
                value.store(start + at)


@emitted()
def multiply(start: Integer, size: Integer, factors: Integer) -> None:
    """Multiply `size` bytes of elements by as many others."""
    with loop(size, ELEMENT) as at:
        (_Complex.load(start + at) * _Complex.load(factors + at)).store(start + at)


@emitted()
def multiply_conjugate(start: Integer, size: Integer, factors: Integer) -> None:
    """Multiply `size` bytes of elements by the conjugates of as many others."""
    with loop(size, ELEMENT) as at:
        (_Complex.load(start + at) * _Complex.load(factors + at).conjugate()).store(start + at)


@emitted()
def transpose_elements(source: Integer, target: Integer) -> None:
    """Copy eight elements, exchanging element number and lane."""
    for part in (0, VECTOR):
        rows = [(source + (k * ELEMENT + part)).load() for k in range(LANES)]
        for k, row in enumerate(transpose(rows)):
            row.store(target + (k * ELEMENT + part))


@emitted()
def pack(
    real: Integer, half: Integer, pitch: Integer, across: Integer, line: Integer, twist: Integer
) -> None:
    """Make eight twisted elements from two 8 × 8 blocks of reals, `half` bytes apart.

    The rows of a block are `pitch` bytes apart. They become lanes if `across`, else elements.
    """
    for transposed in switch(across, (False, True)):
        parts = [[(at + pitch * k).load() for k in range(LANES)] for at in (real, real + half)]
        re, im = map(transpose, parts) if transposed else parts
        for k in range(LANES):
            (_Complex(re[k], im[k]) * _Complex.root(twist + k * ROOT)).store(line + k * ELEMENT)


@emitted()
def unpack(
    real: Integer,
    half: Integer,
    pitch: Integer,
    across: Integer,
    line: Integer,
    twist: Integer,
    scale: Vector,
) -> None:
    """Undo `pack`, and multiply by `scale`."""
    for transposed in switch(across, (False, True)):
        values = [
            _Complex.load(line + k * ELEMENT) * _Complex.root(twist + k * ROOT).conjugate()
            for k in range(LANES)
        ]
        for at, part in ((real, [v.re for v in values]), (real + half, [v.im for v in values])):
            for k, row in enumerate(transpose(part) if transposed else part):
                (row * scale).store(at + pitch * k)
