"""The user's own filter: from a matrix, a linear function, or one matrix a step."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .. import checks as check
from .. import progress
from ..checks import Array
from ..echoes import Echoes

ImageFunction = Callable[[Array], Array]


class NoAdjoint(NotImplementedError):
    """Sᵀ was asked for, and the user's filter does not give it."""


def from_matrix(matrix: Any, f: Array) -> Echoes:
    """The echoes of a given matrix.

    Parameters
    ----------
    matrix : ndarray, sparse array or linear operator
        N×N, for images flattened in C order. An operator, from SciPy or PyLops, needs `matvec`,
        and `rmatvec` for drain echoes.
    f : array_like
        The grey or RGB image, of N pixels.
    """
    f = check.image("f", f, colour=True)
    return _product(f, [_operator("matrix", matrix, f)])


def from_steps(f: Array, step: Callable[[Array], Any], steps: int = 10) -> Echoes:
    """The echoes of an iteration uᵏ⁺¹ = P(uᵏ) uᵏ.

    Parameters
    ----------
    f : array_like
        The grey or RGB image u⁰.
    step : callable
        Maps the current image to the matrix P, in any form that `from_matrix` takes.
    steps : int

    Notes
    -----
    S = P(uⁿ⁻¹) ⋯ P(u⁰).
    """
    f = check.image("f", f, colour=True)
    _require_callable("step", step)
    u, operators = f, []
    with progress.task("Steps", check.integer("steps", steps, least=0)) as advance:
        for index in range(steps):
            name = f"step(u) in step {index + 1}"
            operators.append(_operator(name, step(u.copy()), f))
            u = _multiply(operators[-1], u.reshape(operators[-1].shape[1], -1), False)
            check.finite(f"The image after step {index + 1}", u)
            u = u.reshape(f.shape)
            advance()
    return _product(f, operators, u)


def from_function(apply: ImageFunction, f: Array, adjoint: ImageFunction | None = None) -> Echoes:
    """The echoes of a linear function of an image.

    Parameters
    ----------
    apply : callable
        Maps a grey image to one of the same shape. It is tested for linearity.
    f : array_like
        A grey image, or an RGB image whose channels are filtered one by one.
    adjoint : callable, optional
        Applies Sᵀ, which drain echoes and compression need. For a symmetric filter it is `apply`
        itself. It is tested against `apply`.
    """
    f = check.image("f", f, colour=True)
    grid, size = f.shape[:2], f.shape[0] * f.shape[1]
    forward = _on_vectors("apply", apply, grid)
    backward = _on_vectors("adjoint", adjoint, grid) if adjoint is not None else None

    # Probes of the image's own magnitude and of both signs, to reach thresholds and clipping.
    rng = np.random.default_rng(0)
    a = np.atleast_3d(f).mean(axis=2).ravel()
    b, c = (np.abs(a).max() or 1) * rng.standard_normal((2, size))
    out_a, out_b = forward(a), forward(b)
    scale = np.linalg.norm(out_a) + np.linalg.norm(out_b)
    if np.linalg.norm(forward(0.7 * a - 1.3 * b) - (0.7 * out_a - 1.3 * out_b)) > 1e-4 * scale:
        raise ValueError(
            "apply is not linear: apply(a + b) differs from apply(a) + apply(b). Compute the "
            "filter's weights from f once, outside apply, and let apply only use them, without "
            "clipping or rounding. If the weights change in each iteration, use from_steps."
        )
    typical = np.linalg.norm(out_b) * np.abs(c).mean()  # the size of ⟨c, out_b⟩
    if backward and abs(c @ out_b - b @ backward(c)) > 1e-4 * typical:
        raise ValueError(
            "adjoint is not the transpose of apply: ⟨apply(a), b⟩ differs from ⟨a, adjoint(b)⟩. "
            "The boundary handling is the usual cause. Leave it out to get source echoes only."
        )
    return _product(f, [LinearOperator((size, size), forward, backward, dtype=np.float64)])


def _require_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of an image; got {type(function).__name__}.")


def _on_vectors(name: str, function: ImageFunction, grid: tuple[int, ...]) -> ImageFunction:
    _require_callable(name, function)

    def wrapped(vector: Array) -> Array:
        progress.checkpoint()
        # Copies both ways: the function may work in place, or reuse its output.
        answer = function(np.array(vector, np.float64).reshape(grid))
        answer = check.real_array(f"{name}(image)", answer)
        if answer.shape != grid:
            raise ValueError(f"{name} must return the image's shape {grid}; got {answer.shape}.")
        check.finite(f"{name}(image)", answer, limit=np.inf)
        return answer.astype(np.float64).ravel()

    return wrapped


def _operator(name: str, matrix: Any, f: Array) -> Any:
    size = f.shape[0] * f.shape[1]
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, copy=True)
        check.finite(name, check.real_array(name, matrix.data))
    elif not hasattr(matrix, "matvec"):
        matrix = np.array(check.real_array(name, matrix))
        check.finite(name, matrix)
    elif np.dtype(getattr(matrix, "dtype", float)).kind == "c":
        raise TypeError(f"{name} must be real; got {matrix.dtype}.")
    if tuple(matrix.shape) != (size, size):
        raise ValueError(
            f"{name} must be {size}×{size}, with a row and a column for each pixel of f; "
            f"got the shape {tuple(matrix.shape)}."
        )
    return aslinearoperator(matrix) if hasattr(matrix, "matvec") else matrix


def _multiply(operator: Any, block: Array, transpose: bool) -> Array:
    if not isinstance(operator, LinearOperator):
        return np.asarray((operator.T if transpose else operator) @ block, np.float64)
    # Flat vectors, one at a time: many operators mishandle columns of the shape (N, 1).
    method = operator.rmatvec if transpose else operator.matvec
    product = np.empty(block.shape)
    try:
        for k in range(block.shape[1]):
            product[:, k] = np.ravel(method(np.array(block[:, k], np.float64)))
    except NotImplementedError:
        if not transpose:
            raise
        raise NoAdjoint(
            "Drain echoes and compression need the adjoint Sᵀ. Pass adjoint= to from_function "
            "(apply itself, if the filter is symmetric), or give the operator an rmatvec."
        ) from None
    return product


def _product(f: Array, operators: list[Any], result: Array | None = None) -> Echoes:
    def apply(block: Array, transpose: bool) -> Array:
        for operator in operators[::-1] if transpose else operators:
            block = _multiply(operator, block, transpose)
        return block if operators else block.copy()

    echoes = Echoes(f, apply, result=result)
    check.finite("The filtered image", echoes.result)
    return echoes
