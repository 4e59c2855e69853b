"""Timing, memory and tables."""

import multiprocessing
import os
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil

os.environ["TQDM_DISABLE"] = "1"

import echo_widgets as ew
from echo_widgets.core.solver.stencil import Stencil

CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "isotropic PM": ("nonlinear_diffusion", {"t": 190}),
    "isotropic We": ("nonlinear_diffusion", {"t": 15000, "lam": 5, "diffusivity": "weickert"}),
    "EED PM": ("edge_enhancing_diffusion", {"t": 280}),
}


def case(name: str, size: int = 256) -> Any:
    """A case of Figure 12."""
    from echo_widgets.images import resize

    function, parameters = CASES[name]
    return getattr(ew, function)(resize(ew.samples.head(), (size, size)), **parameters)


def step_matrices(S: Any) -> list[Stencil]:
    """Those of a nonlinear diffusion, for the baselines to solve with."""
    return [step.matrix() for step in S._apply._steps]


def superlu(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def through(solvers: Iterable[Callable[[Any], Any]], x: Any) -> Any:
    for solve in solvers:
        x = solve(x)
    return x


def warm_up() -> None:
    """Imports and kernels are loaded before anything is measured."""
    f = ew.samples.camera(16)
    ew.compress(ew.nonlinear_diffusion(f), 40)
    ew.nl_means(f)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.2)  # the BLAS threads of the work before keep spinning for a while
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def counted(S: Any, work: Callable[[], Any]) -> tuple[float, Any, int]:
    """The seconds, the result, and the products with S or Sᵀ."""
    apply, counts = S._apply, []
    S._apply = lambda block, transpose: counts.append(block.shape[1]) or apply(block, transpose)
    try:
        return *timed(work), sum(counts)
    finally:
        S._apply = apply


def paired(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Median seconds. The works take turns, so that a slow moment of the machine hits them all."""
    times = [[timed(work)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


class Peak:
    """The resident bytes of a process at the `start` of a block, and the `most` within it."""

    def __init__(self, pid: int | None = None, children: bool = False) -> None:
        self._process, self._children, self._done = psutil.Process(pid), children, threading.Event()
        self.start = self.most = self._now()

    def _now(self) -> int:
        try:
            others = self._process.children(recursive=True) if self._children else []
            return sum(process.memory_info().rss for process in (self._process, *others))
        except psutil.NoSuchProcess:  # a child has just ended
            return 0

    def __enter__(self) -> "Peak":
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self) -> None:
        while not self._done.wait(0.1 if self._children else 0.01):
            self.most = max(self.most, self._now())

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self.most = max(self.most, self._now())


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, whose memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def digits(value: float) -> str:
    if value and abs(value) < 1e-3:
        return f"{value:.0e}".replace("e-0", "e-")
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def duration(seconds: float) -> str:
    return f"{digits(1000 * seconds)} ms" if seconds < 1 else f"{digits(seconds)} s"


def table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(head)} |\n|{'---|' * len(head)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
