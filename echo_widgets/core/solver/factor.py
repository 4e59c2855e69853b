"""The factorisation of one stencil matrix."""

import itertools
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ..checks import Array
from ..threads import parallel
from .elimination import eliminate
from .plan import PANEL, PANELS, Plan, plan_for
from .stencil import Stencil
from .sweeps import BLOCK, backward, forward, sweep_block

_REGISTER = 64  # bytes, at the most


class SingularError(ValueError):
    """The matrix is singular, or so nearly that float64 cannot tell."""


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An uninitialised array whose registers do not straddle cache lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _REGISTER, np.uint8)
    start = -raw.ctypes.data % _REGISTER
    return raw[start : start + size].view(dtype).reshape(shape)


def plan_of(matrix: Stencil) -> Plan:
    points, components, _, height, width = matrix.weights.shape
    return plan_for(points, components, height, width)


class Factor:
    """M⁻¹ for a positive definite or diagonally dominant stencil matrix M."""

    def __init__(self, matrix: Stencil) -> None:
        self.plan = plan = plan_of(matrix)
        sides = 1 if matrix.symmetric else 2
        weights = np.ascontiguousarray(matrix.weights, np.float64).ravel()
        work = aligned((sides, plan.work_size), np.float64)
        self._data = np.empty((sides, plan.factor_size + 16), np.float32)
        self._data[:, plan.factor_size :] = 0  # the sweeps read a register past a row's end

        def run(fronts: tuple[int, int]) -> bool:
            scratch = aligned((PANEL * (2 * PANEL + plan.widest),), np.float64)
            scratch[:] = 0
            tables = plan.fronts, plan.panels, plan.in_parent, plan.sources, plan.targets
            return eliminate(*fronts, *tables, weights, work, scratch, self._data)

        for stage in plan.stages:
            if not all(parallel(run, stage)):
                raise SingularError("The filter's linear system is singular.")

    @property
    def nbytes(self) -> int:
        return self._data.nbytes

    def _sides(self, transpose: bool) -> tuple[Array, Array]:
        """The rows for going forward, and for going back."""
        return (self._data[0], self._data[-1]) if transpose else (self._data[-1], self._data[0])

    def sweep(self, x: Array, transpose: bool = False) -> Array:
        """Solve in place, for a float32 vector or (n, BLOCK) array in the plan's order."""
        if x.ndim == 1:
            return sweep_vector(self.plan, [self], x, transpose)
        scratch = np.empty(PANEL * BLOCK, x.dtype)
        sweep_block(self.plan.panels, self.plan.rows, *self._sides(transpose), x, scratch)
        return x

    def solve(self, block: Array) -> Array:
        """M⁻¹ times a few float64 columns in natural order, to float32 accuracy."""
        solution = np.empty(block.shape)
        for k in range(block.shape[1]):
            scale = np.abs(block[:, k]).max() or 1.0
            x = (block[:, k].take(self.plan.order) / scale).astype(np.float32)
            solution[:, k] = self.sweep(x).take(self.plan.position) * np.float64(scale)
        return solution


def sweep_vector(plan: Plan, factors: Iterable[Factor], x: Array, transpose: bool) -> Array:
    """Solve with one factor after another, in place and on all cores.

    Each core has a subtree and its own copy of x. They meet only on the separators above the
    subtrees, once for each factor: waking a thread costs a good part of a sweep.
    """
    subtrees, above = plan.stages[0], [run for stage in plan.stages[1:] for run in stage]
    shared = [plan.unknowns(run) for run in above]
    copies = [x, *(x.copy() for _ in subtrees[1:])]
    scratch = aligned((len(copies), -(-plan.widest // 16) * 16 + 16), np.float32)

    def run(kernel: Any, side: Array, fronts: tuple[int, int], core: int) -> None:
        begin, end = plan.fronts[fronts[0], PANELS], plan.fronts[fronts[1], PANELS]
        kernel(begin, end, plan.panels, plan.rows, side, copies[core], scratch[core])

    def turn(finish: Array | None, start: Array | None, core: int) -> None:
        if finish is not None:
            run(backward, finish, subtrees[core], core)
        if start is not None:
            for part in shared if core else ():  # the copies only collect what is to be added
                copies[core][part] = 0
            run(forward, start, subtrees[core], core)

    upper = None
    for factor in factors:
        lower, next_upper = factor._sides(transpose)
        parallel(partial(turn, upper, lower), range(len(copies)))
        upper = next_upper
        for copy, part in itertools.product(copies[1:], shared):
            x[part] += copy[part]
        for fronts in above:
            run(forward, lower, fronts, 0)
        for fronts in reversed(above):
            run(backward, upper, fronts, 0)
        for copy, part in itertools.product(copies[1:], shared):
            copy[part] = x[part]
    parallel(partial(turn, upper, None), range(len(copies)))
    for copy, fronts in zip(copies[1:], subtrees[1:], strict=True):
        x[plan.unknowns(fronts)] = copy[plan.unknowns(fronts)]
    return x
