"""How kernels are compiled: cached on disk, free of the GIL, and never in silence."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from . import progress

_njit: Any = numba.njit  # its type hints lack several of its options


def kernel(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return _njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return _njit(**options)(function)


def part(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, which only compiled code calls."""
    return _njit(
        error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )(function)


class _Notice(event.Listener):
    """numba sends this event only when a kernel is not in its cache."""

    def __init__(self) -> None:
        self.announced: set[str] = set()

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"].py_func
        package, _, module = function.__module__.rpartition(".")
        if package.startswith("echo_widgets") and module not in self.announced:
            self.announced.add(module)
            progress.announce("Compiling kernels for this machine (first run only)")

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())
