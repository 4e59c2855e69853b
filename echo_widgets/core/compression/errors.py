"""How far one `Echoes` is from another."""

import math

import numpy as np

from .. import checks as check
from .. import progress
from ..echoes import Apply, Echoes

# Errors are aimed this far below a tolerance, so that an estimate from other probes is within it.
MARGIN = 0.97

_BATCH = 64
_MOST_PROBES = 1024


def frobenius_error(S: Echoes, C: Echoes, seed: int = 0) -> float:
    """Hutchinson's estimate of ‖S − C‖_F.

    Random probes are added until the standard error is below 2 % of the estimate. Small
    matrices are compared exactly. The probes are never those that `compress` used.
    """
    _require_alike(S, C)
    seed = check.integer("seed", seed, least=0)
    return distance(S._apply, C._apply, S.shape[0], (seed, 4))


def mean_squared_error(S: Echoes, C: Echoes) -> float:
    """The mean squared difference of the two results, in squared grey values."""
    _require_alike(S, C)
    if S.result.shape != C.result.shape:
        raise ValueError(f"The results differ in shape: {S.result.shape} and {C.result.shape}.")
    return float(np.mean(np.square(S.result - C.result)))


def distance(a: Apply, b: Apply, size: int, key: tuple[int, ...]) -> float:
    rng = np.random.default_rng(key)
    exact = size <= _MOST_PROBES // 2
    squares: list[float] = []
    with progress.task("Estimating the error", size if exact else _BATCH) as advance:
        for start in range(0, size if exact else _MOST_PROBES, _BATCH):
            if exact:
                probes = np.eye(size, min(_BATCH, size - start), -start, np.float32)
            else:
                probes = rng.integers(2, size=(size, _BATCH), dtype=np.int8) * np.float32(2) - 1
            difference = a(probes, False)
            difference -= b(probes, False)
            squares.extend(np.einsum("ij,ij->j", difference, difference, dtype=np.float64))
            advance(probes.shape[1])
            # The relative error of a norm is half that of its square.
            if not exact and np.std(squares) <= 0.04 * np.mean(squares) * math.sqrt(len(squares)):
                break
    return math.sqrt(sum(squares) if exact else np.mean(squares))


def require_echoes(name: str, value: object) -> None:
    if not isinstance(value, Echoes):
        raise TypeError(
            f"{name} must be an Echoes, as a filter returns it; got {type(value).__name__}. "
            "Wrap a matrix with from_matrix."
        )


def _require_alike(S: Echoes, C: Echoes) -> None:
    require_echoes("S", S)
    require_echoes("C", C)
    if S.echo_shape != C.echo_shape:
        raise ValueError(f"S and C must be of one image size; got {S.grid} and {C.grid}.")
