"""The global form of a compressed matrix, and what any form was made from, as plain data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..checks import Array


@dataclass(frozen=True, eq=False)
class Origin:
    """The filter run that a compressed matrix stands for."""

    image: Array
    components: int
    filter: str | None
    parameters: dict[str, Any]
    symbol: str
    known: Array | None
    # Of a Jacobian: F(f), which the matrix does not give, and the error that its echoes had.
    result: Array | None = None
    echo_error: float = 0


@dataclass(frozen=True, eq=False)
class Form:
    """Ŝ = sparse + U diag(values) Vᵀ."""

    u: Array
    values: Array
    v: Array
    sparse: scipy.sparse.csc_array
    excluded: Array  # shaped like an echo; its unit impulses are in `sparse`

    def apply(self, block: Array, transpose: bool) -> Array:
        left, right = (self.v, self.u) if transpose else (self.u, self.v)

        def times(single: Array) -> Array:
            product = left @ (self.values.astype(np.float32)[:, None] * (right.T @ single))
            if self.sparse.nnz:
                product += (self.sparse.T if transpose else self.sparse) @ single
            return product

        return in_single_precision(times, block)

    def echo(self, index: int, transpose: bool) -> Array:
        left, right = (self.v, self.u) if transpose else (self.u, self.v)
        echo = (left @ (self.values.astype(np.float32) * right[index])).astype(np.float64)
        if self.sparse.nnz:
            echo += (
                (self.sparse[[index], :] if transpose else self.sparse[:, [index]])
                .toarray()
                .ravel()
            )
        return echo

    def truncated(self, rank: int) -> "Form":
        return replace(self, u=self.u[:, :rank], values=self.values[:rank], v=self.v[:, :rank])

    @property
    def nbytes(self) -> int:
        return self.u.nbytes + self.v.nbytes + self.values.nbytes + 8 * self.sparse.nnz


def in_single_precision(times: Callable[[Array], Array], block: Array) -> Array:
    """A float64 block would make NumPy copy the factors. Its scale must fit float32 first."""
    if block.dtype == np.float32:
        return times(block)
    scale = np.abs(block).max(axis=0).clip(1e-300)
    return times((block / scale).astype(np.float32)) * scale
