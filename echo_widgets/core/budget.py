"""The memory budget for what can be rebuilt, such as the factor of a time step.

What does not fit is rebuilt on each use: slower, but the process lives. Only a new filter run
pushes older ones out. If every use did, two runs on one screen would evict each other for ever.
"""

import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Generic, TypeVar

from .machine import memory_free, memory_limit

T = TypeVar("T")

_SHARE = 0.45  # of the memory limit
_SPARE = 4  # building one more needs its matrix and its workspace: a few times its own size
_SMALL = 1 << 18  # bytes; not worth asking the system about

_lock = threading.RLock()
_kept: "weakref.WeakSet[Kept]" = weakref.WeakSet()
_clock = itertools.count()


def now() -> int:
    """A mark for `make_room`: all that is used from here on is protected."""
    return next(_clock)


def _evict(enough: Callable[[], bool], unused_since: int) -> bool:
    with _lock:
        if enough():
            return True
        for entry in sorted(_kept, key=lambda entry: entry.used):
            if entry.used < unused_since:
                entry.value = None
                _kept.discard(entry)
                if enough():
                    return True
        return False


def make_room(size: int, unused_since: int) -> bool:
    """Drop the oldest entries until `size` bytes are free. False if that is not enough."""
    return _evict(lambda: memory_free() >= size, unused_since)


class Kept(Generic[T]):
    """The value of `make`, kept while there is room for its `size` in bytes.

    Without `keep`, only a small value is kept.
    """

    def __init__(self, make: Callable[[], T], size: Callable[[T], int], keep: bool = True) -> None:
        self._make, self._size, self._keep = make, size, keep
        self.value: T | None = None
        self.size = 0
        self.used = now()

    def get(self, evict_before: int = 0) -> T:
        self.used = now()
        if (value := self.value) is not None:
            return value
        value = self._make()
        self.size = self._size(value)
        with _lock:
            if self.size < _SMALL:
                self.value = value
            elif self._keep and _evict(self._fits, evict_before):
                self.value = value
                _kept.add(self)
        return value

    def _fits(self) -> bool:
        total = self.size + sum(entry.size for entry in _kept)
        return total <= _SHARE * memory_limit() and memory_free() >= _SPARE * self.size
