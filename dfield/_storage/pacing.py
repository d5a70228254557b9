"""How many objects a cluster's next task gets.

A task costs the scheduler and the client a few milliseconds whatever it does, so tasks are long.
They shorten towards the end of a run, so that all workers finish together.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dfield._storage.array import Index
from dfield._storage.work import Work

#: The seconds that a task is meant to take, but for the last few and where one object takes more.
SHORTEST, LONGEST = 1.0, 30.0
#: A task takes this share of the time that the run has left. The rest allows for slow workers.
_SHARE = 0.75
#: Once the time left is this share of the time spent, it is no longer worth dividing.
_NEGLIGIBLE = 0.02
#: The most objects in a batch before any has been timed, and after.
_FIRST_OBJECTS, _MOST_OBJECTS = 32, 2**15
#: The least and the most seconds between two pieces of news from a task, or of the cluster.
_QUICKEST_NEWS, _SLOWEST_NEWS = 0.5, 5.0


@dataclass(frozen=True)
class Batch:
    """The objects of one task. It hands back those that it has not begun after `seconds`."""

    objects: Sequence[Index]
    seconds: float
    #: The age of the run when the batch was cut, and when it should be done.
    cut: float
    due: float


def news_interval(age: float) -> float:
    """News costs the scheduler too, and matters less as a run goes on."""
    return min(max(age / 2, _QUICKEST_NEWS), _SLOWEST_NEWS)


class Backlog:
    """The objects that no task has, and the time that one takes."""

    def __init__(self, work: Work) -> None:
        self._fresh, self._returned = work.objects, deque[Index]()
        self._count = work.count
        self._pace: float | None = None

    def __len__(self) -> int:
        return self._count

    def timed(self, count: int, seconds: float) -> None:
        """Only the latest task counts, since the first ones may have had to compile."""
        if count:
            self._pace = max(seconds / count, 1e-9)

    def put_back(self, objects: Sequence[Index]) -> None:
        self._returned.extend(objects)
        self._count += len(objects)

    def plentiful(self, threads: int) -> bool:
        """Whether the end is so far off that each thread may have a second task waiting."""
        return self._pace is not None and self._count * self._pace > 2 * LONGEST * threads

    def cut(self, age: float, threads: int, free: int, running: Iterable[Batch]) -> Batch:
        """A batch for one of `free` threads that wait for work, `age` seconds into the run."""
        fair = math.ceil(self._count / free)
        if self._pace is None:
            return Batch(self._take(min(fair, _FIRST_OBJECTS)), SHORTEST, age, age + SHORTEST)
        ahead = sum(max(batch.due - age, 0.0) for batch in running)
        left = (self._count * self._pace + ahead) / threads
        last = left <= max(SHORTEST, _NEGLIGIBLE * age)
        seconds = min(left if last else _SHARE * left, LONGEST)
        objects = self._take(min(math.ceil(seconds / self._pace), fair, _MOST_OBJECTS))
        due = age + len(objects) * self._pace
        return Batch(objects, max(seconds / _SHARE, SHORTEST), age, due)

    def _take(self, count: int) -> list[Index]:
        taken = [self._returned.popleft() for _ in range(min(count, len(self._returned)))]
        taken += itertools.islice(self._fresh, count - len(taken))
        self._count -= count
        return taken
