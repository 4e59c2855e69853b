"""Randomised SVDs of an operator that is reached through `Blocks`."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..checks import Array
from .blocks import Blocks, Tall, orthonormalise

Triplet = tuple[Array, Array, Array]  # U, the singular values, V

_WIDTH = 64  # columns that a growing basis gains at a time
_PROBES = 64
# The basis grows to this share of tol. One that only just meets tol gives a needlessly high rank.
AIM = 0.85


def subspace_iteration(space: Blocks, rank: int, width: int, q: int) -> Triplet:
    """The paper's method: Q = orth((S Sᵀ)^(q−1) S G) with `width` columns, then the SVD of Qᵀ S."""
    basis = _power_steps(space, space.apply(space.random(width), False), q, [])
    return _triplet(space, [basis], [space.apply(basis, True, keep=True)], lambda values: rank)


def _power_steps(space: Blocks, block: Tall, q: int, found: list[Tall]) -> Tall:
    for _ in range(q - 1):
        block = space.apply(orthonormalise(space, block, found, exact=bool(found)), True)
        block = space.apply(orthonormalise(space, block, exact=False), False)
    return orthonormalise(space, block, found)


def grow(
    space: Blocks, tol: float, q: int | None, most: int, report: Callable[[int, float], None]
) -> tuple[Triplet, float]:
    """The SVD of the lowest rank whose Frobenius error is within `tol`, and that error.

    The basis grows block by block, up to `most` columns. With `q`, each block comes from that many
    power steps on a random one. Without, each continues from the one before: a block Krylov
    space, at two solves a column. `report` gets the size and the error before each block.
    """
    probes = space.random(_PROBES)
    residual = space.apply(probes, False, keep=True)
    left: list[Tall] = []
    right: list[Tall] = []
    size = 0
    while True:
        squares = np.diag(space.gram([residual]))
        error = math.sqrt(squares.mean())
        bound = math.sqrt(squares.mean() + 4 * squares.std() / math.sqrt(_PROBES))
        if bound <= (AIM if size else 1) * tol or size == most:
            break
        report(size, error)
        width = min(_WIDTH, most - size)
        # Krylov spaces find no more copies of a repeated singular value than a block has columns,
        # so every eighth block is a fresh one.
        if q is None and len(left) % 8 and width == _WIDTH:
            block = space.apply(right[-1], False, keep=True)
        else:
            block = space.apply(space.random(width), False)
        left.append(_power_steps(space, block, q or 1, left))
        right.append(space.apply(left[-1], True, keep=True))
        residual = space.minus(residual, left[-1], space.inner(right[-1], probes))
        size += width
    if not size:
        return no_triplet(space.size), error
    del probes, residual
    dropped = 0.0

    def lowest_rank(values: Array) -> int:
        nonlocal dropped
        tails = squared_tails(values)
        rank = int(np.argmax(tails <= max(0, tol**2 - bound**2)))
        dropped = tails[rank]
        return rank

    triplet = _triplet(space, left, right, lowest_rank)
    return triplet, math.sqrt(error**2 + dropped)


def squared_tails(values: Array) -> Array:
    """The squared error of keeping the first 0, 1, … of these singular values, up to all."""
    return np.append(np.cumsum(values[::-1] ** 2)[::-1], 0)


def no_triplet(size: int) -> Triplet:
    return np.zeros((size, 0), np.float32), np.zeros(0), np.zeros((size, 0), np.float32)


def _triplet(
    space: Blocks, left: list[Tall], right: list[Tall], choose: Callable[[Array], int]
) -> Triplet:
    """The truncated SVD of Q Bᵀ, for an orthonormal Q and B = Sᵀ Q. It empties both lists."""
    squares, rotation = scipy.linalg.eigh(space.gram(right), driver="evd", overwrite_a=True)
    values, rotation = np.sqrt(np.maximum(squares[::-1], 0)), rotation[:, ::-1]
    rank = choose(values)
    if rank == 0:
        return no_triplet(space.size)
    values, rotation = values[:rank], rotation[:, :rank]
    u = space.fetch(space.times(left, rotation))
    left.clear()
    # Below this level, a column of B W is rounding noise and is not at right angles to the rest.
    noise = values < 1e-5 * values[0] if values[0] else np.ones(rank, bool)
    v = space.times(right, rotation / np.maximum(values, 1e-8 * values[0] or 1))
    right.clear()
    v = space.fetch(orthonormalise(space, v) if noise.any() else v)

    # A fixed convention for the signs, and the flat first vector of diffusion comes out positive.
    weights = (2 + np.cos(np.arange(space.size) ** 2 % 1009.0)).astype(np.float32)
    signs = np.where(weights @ u < 0, -1, 1).astype(np.float32)
    u *= signs
    v *= signs
    return u, values, v
