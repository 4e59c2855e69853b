"""S as a product of steps, applied to many right-hand sides at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from .. import progress
from ..budget import Kept
from ..checks import Array
from ..threads import parallel, spare_cores
from .factor import Factor, aligned, sweep_vector
from .plan import Plan
from .stencil import Stencil
from .sweeps import BLOCK

# From this many columns on, a padded block is quicker than one vector after another.
_BLOCK_FROM = 6


class Step(Protocol):
    @property
    def factor(self) -> Kept[Factor] | None:
        """Of a step that is a solve."""

    def prepare(self, transpose: bool) -> Callable[[Array], Array]:
        """A function that applies the step to a vector or block, which it may overwrite."""


class Solve:
    """The step M⁻¹. It works in the order of M's plan."""

    def __init__(self, matrix: Callable[[], Stencil], keep: bool = True) -> None:
        self._matrix = matrix
        self.plan: Plan | None = None  # known after `advance`
        # The factor is built from the matrix that `advance` has at hand, if there is one.
        self._at_hand: list[Stencil] = []
        self.factor = Kept(
            partial(_factor, matrix, self._at_hand), lambda factor: factor.nbytes, keep
        )

    def advance(self, block: Array, evict_before: int = 0) -> Array:
        """M⁻¹ times a few columns in natural order, refined to float64 accuracy.

        An evolving image takes this path: its errors would feed back into the next matrix.
        """
        matrix = self._matrix()
        self._at_hand.append(matrix)
        try:
            factor = self.factor.get(evict_before)
        finally:
            self._at_hand.clear()
        self.plan = factor.plan
        solution = factor.solve(block)
        return solution + factor.solve(block - matrix @ solution)

    def prepare(self, transpose: bool) -> Callable[[Array], Array]:
        return partial(self.factor.get().sweep, transpose=transpose)


def _factor(matrix: Callable[[], Stencil], at_hand: list[Stencil]) -> Factor:
    return Factor(next(iter(at_hand), None) or matrix())


class Multiply:
    """The step M, in natural order or in that of a `plan`."""

    factor = None

    def __init__(
        self, matrix: Callable[[], Stencil], plan: Plan | None = None, keep: bool = True
    ) -> None:
        def make() -> Any:
            sparse = matrix().sparse()
            if plan is None:
                return sparse
            return scipy.sparse.csr_array(sparse, dtype=np.float32)[plan.order][:, plan.order]

        self._sparse = Kept(make, lambda sparse: 2 * sparse.data.nbytes, keep)

    def prepare(self, transpose: bool) -> Callable[[Array], Array]:
        sparse = self._sparse.get()
        return (sparse.T if transpose else sparse).__matmul__


def _factors(steps: Sequence[Step], advance: Callable[[], None]) -> Iterator[Factor]:
    for step in steps:
        assert step.factor is not None
        yield step.factor.get()
        advance()


class Chain:
    """The product of `steps`, the first one rightmost. An `Apply` for `Echoes`.

    With a `plan`, vectors stay in its order and in float32 from the first step to the last.
    """

    def __init__(self, steps: Sequence[Step], plan: Plan | None) -> None:
        self._steps, self._plan = steps, plan
        self._only_solves = all(step.factor for step in steps)

    def __call__(self, block: Array, transpose: bool) -> Array:
        if not self._steps:
            return block.copy()
        steps = self._steps[::-1] if transpose else self._steps
        columns = block.shape[1]
        width = BLOCK if columns >= _BLOCK_FROM else 1
        parts = [slice(start, start + width) for start in range(0, columns, width)]
        product = np.empty(block.shape, block.dtype)

        def enter(part: slice) -> tuple[Array, Array]:
            return self._enter(block[:, part], width)

        def leave(item: tuple[slice, Array, Array]) -> None:
            part, x, scale = item
            out = product[:, part]
            if self._plan is not None:
                x = x.take(self._plan.position, axis=0)
            np.multiply(x.reshape(len(x), -1)[:, : out.shape[1]], scale, out=out)

        # One part for each core goes through a step at a time. They share its factor in the
        # cache, and a factor that is not kept is rebuilt once for all of them.
        group = spare_cores()
        with progress.task("Applying the filter", len(parts) * len(steps)) as advance:
            for start in range(0, len(parts), group):
                mine = parts[start : start + group]
                entered = parallel(enter, mine)
                vectors, scales = [x for x, _ in entered], [scale for _, scale in entered]
                if self._plan and self._only_solves and width == len(mine) == 1:
                    sweep_vector(self._plan, _factors(steps, advance), vectors[0], transpose)
                else:
                    for step in steps:
                        vectors = parallel(step.prepare(transpose), vectors)
                        advance(len(mine))
                parallel(leave, zip(mine, vectors, scales, strict=True))
        return product

    def _enter(self, columns: Array, width: int) -> tuple[Array, Array]:
        """The columns as the steps want them, and the factors that undo their scaling."""
        count = columns.shape[1]
        scale = np.ones(count, columns.dtype)
        if self._plan is None:
            return np.array(columns, np.float64, order="C"), scale
        # Columns of any magnitude must fit float32. One sum finds the few that need help.
        with np.errstate(all="ignore"):
            squares = np.einsum("ij,ij->j", columns, columns)
        unusual = ~((squares > 1e-20) & (squares < 1e30))
        if unusual.any():
            peak = np.abs(columns[:, unusual]).max(axis=0)
            scale[unusual] = np.where((peak > 0) & np.isfinite(peak), peak, 1)
            columns = columns / scale
        x = aligned((len(columns), width), np.float32)
        x[self._plan.position, :count] = columns
        x[:, count:] = 0
        return (x.ravel() if width == 1 else x), scale
