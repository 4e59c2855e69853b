"""Inpainting masks: boolean images that are True at the known pixels, and never empty."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks as check
from .dithering import dither
from .formats import File, decode, name_of

__all__ = ["laplacian", "load", "random", "regular"]


def random(shape: tuple[int, int], density: float, seed: int = 0) -> np.ndarray:
    """Known pixels chosen uniformly at random.

    Parameters
    ----------
    shape : tuple of int
        ``(height, width)``.
    density : float
        The fraction of known pixels, above 0 and at most 1.
    seed : int
        With the same seed, a denser mask contains a sparser one.

    Returns
    -------
    numpy.ndarray
        Boolean, with exactly ``round(density * height * width)`` known pixels, and at least one.
    """
    height, width = check.shape("shape", shape)
    count = _count(height * width, density)
    rank = np.random.default_rng(check.integer("seed", seed, least=0)).permutation(height * width)
    return (rank < count).reshape(height, width)


def regular(shape: tuple[int, int], density: float) -> np.ndarray:
    """Known pixels on a centred grid.

    Parameters
    ----------
    shape : tuple of int
        ``(height, width)``.
    density : float
        The fraction of known pixels, above 0 and at most 1. Where ``1 / sqrt(density)`` is
        not a whole number, the spacing varies by one pixel to come close to it.

    Returns
    -------
    numpy.ndarray
        Boolean.
    """
    height, width = check.shape("shape", shape)
    count = _count(height * width, density)
    # The short side is rounded first, since the long one can make up for it in finer steps.
    short, long = sorted((height, width))
    few = max(1, round(short * math.sqrt(density)))
    many = min(long, max(1, round(count / few)))
    rows, columns = (few, many) if height <= width else (many, few)
    mask = np.zeros((height, width), bool)
    mask[np.ix_(_spread(rows, height), _spread(columns, width))] = True
    return mask


def laplacian(image: ArrayLike, density: float, sigma: float = 1.0) -> np.ndarray:
    """Known pixels that gather on both sides of edges.

    Parameters
    ----------
    image : array_like
        Grey or RGB, on any scale.
    density : float
        The fraction of known pixels, above 0 and at most 1.
    sigma : float
        The standard deviation, in pixels, of the Gaussian that smooths the image first.

    Returns
    -------
    numpy.ndarray
        Boolean ``(height, width)``, with as many known pixels as `random` gives.

    Notes
    -----
    After Belhachmi et al., the local density is proportional to ``|Δ(K_σ * f)|``, summed over
    the channels, and Floyd–Steinberg dithering turns it into pixels. It is capped at 1, and
    what the cap removes goes to the other pixels.
    """
    from scipy import ndimage

    f = np.atleast_3d(check.finite_picture("image", image)).astype(np.float64)
    count = _count(f.shape[0] * f.shape[1], density)
    sigma = check.number("sigma", sigma, least=0)
    f /= np.abs(f).max() or 1
    # Beyond the image's size a wider Gaussian only takes longer.
    width = min(sigma, max(f.shape))
    magnitude = sum(
        np.abs(ndimage.laplace(ndimage.gaussian_filter(channel, width)))
        for channel in np.moveaxis(f, 2, 0)
    )
    # The floor lets flat regions take, evenly, the pixels that the edges have no room for.
    return dither(np.maximum(magnitude, 1e-12), count)


def load(source: File, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Read a mask from an image file. What is black or transparent is unknown.

    Parameters
    ----------
    source : path, bytes or binary file object
        Any file that `load_image` reads. Soft edges and the noise of JPEG are cut at half
        their height; labels are known wherever they are above 0.
    shape : tuple of int, optional
        The ``(height, width)`` that the mask must have.

    Returns
    -------
    numpy.ndarray
        Boolean.
    """
    wanted = None if shape is None else check.shape("shape", shape)
    name = name_of(source)
    mask = decode(source, name, page=0).as_mask()
    if wanted is not None and mask.shape != wanted:
        raise ValueError(
            f"The mask in {name} has shape {mask.shape}, but must have the image's shape {wanted}."
        )
    if not mask.any():
        raise ValueError(f"The mask in {name} has no known pixel: a value must be above 0.")
    return np.ascontiguousarray(mask)


def _count(pixels: int, density: Any) -> int:
    return max(1, round(check.number("density", density, above=0, most=1) * pixels))


def _spread(count: int, length: int) -> np.ndarray:
    return (2 * np.arange(count) + 1) * length // (2 * count)
