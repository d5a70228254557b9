"""How many objects a cluster's next task gets, and when it should hand some back.

A task costs the scheduler and the client about 10 ms whatever it does, and a message 2 ms. So a
thread gets its whole share of the work at once, up to some minutes of it, and reports seldom.
"""

import itertools
import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfield._storage.array import Index
from dfield._storage.work import Work

#: The indices of some objects, a row for each.
Batch: TypeAlias = NDArray[np.int64]

#: The seconds after which a task hands back the objects that it has not begun.
LONGEST = 300.0
#: The same where other work waits for the thread, or a cluster grows only while tasks wait.
BRIEF = 10.0
#: What a task has left is not worth dividing below these seconds, or this share of the run so far.
_LEAST_SECONDS, _LEAST_SHARE = 1.0, 0.02
#: The most objects in a batch before any has been timed, and after.
_FIRST_OBJECTS, _MOST_OBJECTS = 2**11, 2**15
#: The least and the most seconds between two messages from a task.
_QUICKEST_NEWS, _SLOWEST_NEWS = 0.5, 20.0


def news_interval(age: float, slowest: float) -> float:
    """Messages thin out as a run gets older."""
    return max(min(3 * age, slowest), _QUICKEST_NEWS)


def slowest_news(threads: int, *, watched: bool) -> float:
    """Someone who watches a bar is worth two messages a second from the whole cluster."""
    return min(_QUICKEST_NEWS * threads, _SLOWEST_NEWS) if watched else _SLOWEST_NEWS


@dataclass
class Assignment:
    """A batch that a task has, as far as the client knows. Times are ages of the run."""

    key: str
    batch: Batch
    address: str | None
    #: When it was handed out or last heard of, and how many objects were done then.
    seen: float
    done: int = 0
    #: Its own seconds for an object.
    pace: float | None = None
    recalled: bool = False

    def seconds_left(self, age: float, usual_pace: float) -> float:
        pace = self.pace or usual_pace
        return max(self.seen + (len(self.batch) - self.done) * pace - age, 0.0)


class Backlog:
    """The objects that no task has, and the time that one takes."""

    def __init__(self, work: Work, longest: float) -> None:
        self._fresh, self._returned = work.objects, deque[Index]()
        self._count, self._longest = work.count, longest
        #: The latest figure, since the first objects may have had to wait for the compiler.
        self.pace: float | None = None

    def __len__(self) -> int:
        return self._count

    def put_back(self, batch: Batch) -> None:
        self._returned.extend(map(tuple, batch.tolist()))
        self._count += len(batch)

    def plentiful(self, threads: int) -> bool:
        """Whether the end is so far off that each thread may have a second task waiting."""
        return self.pace is not None and self._count * self.pace > 2 * self._longest * threads

    def cut(self, age: float, threads: int, free: int, running: Collection[Assignment]) -> Batch:
        """For one of `free` threads that wait for work, so that all `threads` end together."""
        fair = math.ceil(self._count / free)
        if self.pace is None:
            return self._take(min(fair, _FIRST_OBJECTS))
        ahead = sum(task.seconds_left(age, self.pace) for task in running)
        seconds = max((self._count * self.pace + ahead) / threads, _LEAST_SECONDS)
        size = math.ceil(min(seconds, self._longest) / self.pace)
        return self._take(min(size, fair, _MOST_OBJECTS))

    def worth_dividing(self, age: float, running: Collection[Assignment]) -> list[Assignment]:
        """The tasks that should hand back work for idle threads, those with the most first."""

        def spare(task: Assignment) -> float:
            """The seconds of work after the object that is under way."""
            if task.pace is not None:
                return task.seconds_left(age, task.pace) - task.pace
            # It has not finished one object yet, so each may take as long as this.
            return (len(task.batch) - 1) * (age - task.seen) * (age - task.seen > _LEAST_SECONDS)

        least = max(_LEAST_SECONDS, _LEAST_SHARE * age)
        return sorted((task for task in running if spare(task) > least), key=spare, reverse=True)

    def _take(self, count: int) -> Batch:
        taken = [self._returned.popleft() for _ in range(min(count, len(self._returned)))]
        taken += itertools.islice(self._fresh, count - len(taken))
        self._count -= count
        return np.array(taken, np.int64)
