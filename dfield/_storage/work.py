"""Work on an array's objects, in a form that can be cut into batches of any length."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from dfield._storage.array import Index

#: Called on the client with the result for each object, in any order.
Receiver: TypeAlias = Callable[[Any], None]


@dataclass(frozen=True)
class Work:
    """`function(*arguments, batch)` yields a result as it finishes each object of the batch.

    It may be stopped after any of them, and an object may be done twice.
    """

    name: str
    objects: Iterator[Index]
    count: int
    function: Callable[..., Iterator[Any]]
    arguments: tuple[Any, ...]
    #: So many consecutive objects gain from being in one batch.
    together: int = 1
