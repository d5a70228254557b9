"""Four-dimensional views of memory, as plain integers."""

from typing import Any, NamedTuple

from numba import types

from dfield._operators.convolution.vectors import Integer, emitted

AXES = 4


class View(NamedTuple):
    """An array's address, shape and strides in bytes. The caller keeps the array alive.

    A row is a line along the last axis, and is named by its three other indices.
    """

    address: Any
    shape: Any
    strides: Any


_SIZES = types.UniTuple(types.int64, AXES)
_BOX = types.NamedTuple((types.int64, _SIZES, _SIZES), View)


def _locate(view: View, index: tuple[Integer, ...]) -> Integer:
    address: Integer = view.address
    for position, stride in zip(index, view.strides, strict=False):
        address = address + position * stride
    return address


@emitted(types.int64)
def locate(view: View, index: tuple[Integer, ...]) -> Integer:
    """The address of an element, or of the start of a row."""
    return _locate(view, index)


@emitted(_BOX)
def window(
    view: View, shift: Integer, corner: tuple[Integer, ...], shape: tuple[Integer, ...]
) -> View:
    """The part of a view, moved by `shift` bytes, that starts at `corner` and fits in `shape`."""
    rest = [size - start for size, start in zip(view.shape, corner, strict=True)]
    clipped = [n.where(n.compare("<", most), most) for n, most in zip(rest, shape, strict=True)]
    return View(_locate(view, corner) + shift, clipped, view.strides)
