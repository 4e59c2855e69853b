"""The parts of a compressed matrix, as plain data."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..checks import Array


@dataclass(frozen=True, eq=False)
class Form:
    """Ŝ = sparse + U diag(values) Vᵀ, and what it was made from."""

    u: Array
    values: Array
    v: Array
    sparse: scipy.sparse.csc_array
    excluded: Array  # shaped like an echo; its unit impulses are in `sparse`
    error: float  # an estimate of ‖S − Ŝ‖_F
    image: Array
    filter: str | None
    parameters: dict[str, Any]

    def apply(self, block: Array, transpose: bool) -> Array:
        left, right = (self.v, self.u) if transpose else (self.u, self.v)
        # A float64 block would make NumPy copy the factors. Its scale must fit float32 first.
        scale = 1 if block.dtype == np.float32 else np.abs(block).max(axis=0).clip(1e-300)
        single = block if block.dtype == np.float32 else (block / scale).astype(np.float32)
        product = left @ (self.values.astype(np.float32)[:, None] * (right.T @ single))
        if self.sparse.nnz:
            product += (self.sparse.T if transpose else self.sparse) @ single
        return product if block.dtype == np.float32 else product * scale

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
        # What is dropped is at right angles to the error so far.
        error = math.hypot(self.error, np.linalg.norm(self.values[rank:]))
        u, values, v = self.u[:, :rank], self.values[:rank], self.v[:, :rank]
        return replace(self, u=u, values=values, v=v, error=error)

    @property
    def nbytes(self) -> int:
        return self.u.nbytes + self.v.nbytes + self.values.nbytes + 8 * self.sparse.nnz
