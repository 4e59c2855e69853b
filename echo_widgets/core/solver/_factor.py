"""The factorisation of one stencil matrix."""

import itertools
import math
from typing import Any

import numpy as np

from .._checks import Array
from .._threads import parallel
from ._eliminate import eliminate
from ._plan import PANEL, PANELS, STRIDE, Plan, plan_for
from ._stencil import Stencil
from ._sweep import BLOCK, backward, forward, sweep_block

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
        self._widest = int(plan.fronts[:, STRIDE].max())
        sides = 1 if matrix.symmetric else 2
        weights = np.ascontiguousarray(matrix.weights, np.float64).ravel()
        work = aligned((sides, plan.work_size), np.float64)
        self._data = np.empty((sides, plan.factor_size + 16), np.float32)
        self._data[:, plan.factor_size :] = 0  # the sweeps read a register past a row's end

        def run(fronts: tuple[int, int]) -> bool:
            scratch = aligned((PANEL * (2 * PANEL + self._widest),), np.float64)
            scratch[:] = 0
            tables = plan.fronts, plan.panels, plan.in_parent, plan.sources, plan.targets
            return eliminate(*fronts, *tables, weights, work, scratch, self._data)

        for stage in plan.stages:
            if not all(parallel(run, stage)):
                raise SingularError("The filter's linear system is singular.")

    @property
    def nbytes(self) -> int:
        return self._data.nbytes

    def sweep(self, x: Array, transpose: bool = False) -> Array:
        """Solve in place, for a float32 vector or (n, BLOCK) array in the plan's order."""
        plan = self.plan
        lower, upper = self._data[-1], self._data[0]
        if transpose:
            lower, upper = upper, lower
        if x.ndim == 2:
            sweep_block(plan.panels, plan.rows, lower, upper, x, np.empty(PANEL * BLOCK, x.dtype))
            return x

        def run(kernel: Any, side: Array, fronts: tuple[int, int], vector: Array) -> None:
            begin, end = (int(plan.fronts[front, PANELS]) for front in fronts)
            scratch = aligned((self._widest + 16,), np.float32)
            kernel(begin, end, plan.panels, plan.rows, side, vector, scratch)

        # Going forward, all subtrees add to the separators above them. So each but the first
        # works on a copy.
        subtrees, above = plan.stages[0], [run for stage in plan.stages[1:] for run in stage]
        copies = [x.copy() for _ in subtrees[1:]]
        for copy, fronts in itertools.product(copies, above):
            copy[plan.unknowns(fronts)] = 0
        parallel(lambda job: run(forward, lower, *job), zip(subtrees, [x, *copies], strict=True))
        for copy, own in zip(copies, subtrees[1:], strict=True):
            x[plan.unknowns(own)] = copy[plan.unknowns(own)]
            for fronts in above:
                x[plan.unknowns(fronts)] += copy[plan.unknowns(fronts)]
        for fronts in above:
            run(forward, lower, fronts, x)
        for fronts in reversed(above):
            run(backward, upper, fronts, x)
        parallel(lambda fronts: run(backward, upper, fronts, x), subtrees)
        return x

    def solve(self, block: Array) -> Array:
        """M⁻¹ times a few float64 columns in natural order, to float32 accuracy."""
        solution = np.empty(block.shape)
        for k in range(block.shape[1]):
            scale = np.abs(block[:, k]).max() or 1.0
            x = (block[:, k].take(self.plan.order) / scale).astype(np.float32)
            solution[:, k] = self.sweep(x).take(self.plan.position) * np.float64(scale)
        return solution
