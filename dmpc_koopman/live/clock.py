"""Cycles on a monotonic clock, and their dates on the wall clock."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

_NAP = 0.05  # seconds, after which a wish to stop is noticed
_IDLE = 1.0  # seconds
_DEADLINE = 0.9  # of a step, after which a move is late
_CLOCK_STEP = 2.0  # seconds between the two clocks, which mean that the wall clock was set


class Clock:
    """Real time, or for a rehearsal a multiple of it."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed, self._start = speed, time.monotonic()

    def monotonic(self) -> float:
        return self.speed * (time.monotonic() - self._start)

    def wall(self) -> float:
        return time.time() + (self.speed - 1) * (time.monotonic() - self._start)

    def sleep(self, seconds: float) -> None:
        """For at most this long."""
        time.sleep(min(seconds / self.speed, _NAP))


class Tick(NamedTuple):
    """One cycle's place in time.

    Attributes:
        date: When it is due, in UTC. Dates lie whole steps apart until the wall clock is set.
        deadline: On the monotonic clock.
        missed: The cycles before it for which there was no time.
        jump: The seconds by which the wall clock has been set since the last one.
    """

    date: datetime
    deadline: float
    missed: int = 0
    jump: float = 0.0


def ticks(
    clock: Clock, step: float, stopped: Callable[[], bool], idle: Callable[[], None] = lambda: None
) -> Iterator[Tick]:
    """Each waits for its time. One whose deadline has passed is missed, not made up for.

    ``idle`` is called about once a second while there is time to spare.
    """
    start, count = clock.monotonic(), -1
    first_date = round(clock.wall(), 3)
    while True:
        next_idle = clock.monotonic()
        while (wait := start + (count + 1) * step - clock.monotonic()) > 0 and not stopped():
            if clock.monotonic() >= next_idle:
                idle()
                next_idle = clock.monotonic() + _IDLE * clock.speed
            else:
                clock.sleep(min(wait, _IDLE * clock.speed))
        if stopped():
            return
        due = max(int((clock.monotonic() - start) / step + 1 - _DEADLINE), count + 1)
        missed, count = due - count - 1, due
        while (wait := start + count * step - clock.monotonic()) > 0:
            clock.sleep(wait)
        jump = clock.wall() - first_date - (clock.monotonic() - start)
        jump = round(jump, 3) if abs(jump) > _CLOCK_STEP * clock.speed else 0.0
        first_date += jump
        date = datetime.fromtimestamp(first_date, UTC) + timedelta(seconds=count * step)
        yield Tick(date, start + (count + _DEADLINE) * step, missed, jump)
