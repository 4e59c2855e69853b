"""The bases of all tiles at once, from S or Sᵀ times a few random images.

On a tile, S Ω is a random sample of the source echoes that reach it. So its leading singular
vectors are the patterns that these echoes are made of there.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..checks import Array
from .tiles import Basis, Tiling

# A rank this near to the number of samples would be a poor fit.
_MOST = 0.75


def _spectrum(samples: Array) -> tuple[Array, Array]:
    """The squared singular values, descending, and the right singular vectors."""
    squares, mixtures = scipy.linalg.eigh(samples.T @ samples, driver="evd", check_finite=False)
    return np.maximum(squares[::-1], 0), mixtures[:, ::-1]


def _samples(tile: int, sketch: Sequence[Array], tiling: Tiling) -> Array:
    """`sketch` is S Ω in blocks of columns."""
    rows = tiling.unknowns(tile).ravel()
    return np.hstack([part[rows] for part in sketch], dtype=np.float64)


def basis(samples: Array, allowed: float) -> Basis:
    """The fewest patterns that leave a squared error of `allowed` for each pixel of the tile.

    If no few do, the basis is the pixels.
    """
    pixels, count = samples.shape
    squares, mixtures = _spectrum(samples)
    ranks = np.arange(int(_MOST * min(count, pixels)) + 1)
    # The patterns fit their own samples too well. Generalised cross-validation corrects that.
    errors = np.cumsum(squares[::-1])[::-1][ranks] * count / (count - ranks) ** 2
    if errors[-1] > allowed * pixels:
        return Basis(pixels)
    rank = int(np.argmax(errors <= allowed * pixels))
    patterns = samples @ (mixtures[:, :rank] / np.sqrt(squares[:rank]))
    patterns[np.abs(patterns) < 1e-12] = 0  # their products would be subnormal, and slow
    return Basis(rank, patterns.astype(np.float32))


def bases_of(band: range, sketch: Sequence[Array], tiling: Tiling, allowed: float) -> list[Basis]:
    return [basis(_samples(tile, sketch, tiling), allowed) for tile in band]


def rotated(
    band: range, bases: list[list[Basis]], sketch: Sequence[Array], tiling: Tiling
) -> list[Basis]:
    """The `bases` of this band, with all singular vectors in place of the pixels."""

    def complete(tile: int) -> Basis:
        samples = _samples(tile, sketch, tiling)
        vectors = scipy.linalg.qr(samples @ _spectrum(samples)[1])[0]
        return Basis(len(vectors), vectors.astype(np.float32))

    own = zip(band, bases[band.start // len(band)], strict=True)
    return [complete(tile) if basis.patterns is None else basis for tile, basis in own]


def analysed(bases: Sequence[Basis], tiling: Tiling, block: Array) -> Array:
    """Uᵀ X, for the block diagonal U of these bases."""
    return np.vstack([b.analyse(block[tiling.unknowns(k).ravel()]) for k, b in enumerate(bases)])
