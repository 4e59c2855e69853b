"""Defaults in grey values, which suit only images from 0 to 255."""

import os
import sys
import warnings
from types import FrameType

import numpy as np

from .checks import Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ScaleWarning(UserWarning):
    """A default that is meant for grey values from 0 to 255 met an image on another scale."""


class Default(float):
    """A default in a signature. The same number from a caller is a choice, and draws no warning."""


def in_grey_values(name: str, value: float, image: Array | None, power: int = 1) -> float:
    """`value`, in grey values to this `power`. With no `image`, the filter does not use it."""
    if not isinstance(value, Default):
        return value
    span = None if image is None else _foreign_span(image)
    if span is not None and image is not None:
        warnings.warn(
            f"The default {name}={value:g} is meant for grey values from 0 to 255, but this "
            f"image has {image.min():.4g} to {image.max():.4g}. For the same effect, pass "
            f"{name}={value * (span / 255) ** power:.3g}.",
            ScaleWarning,
            stacklevel=_callers_level(),
        )
    return float(value)


def _foreign_span(image: Array) -> float | None:
    """What stands for 255 in this image, if that is far from it."""
    low, high = float(image.min()), float(image.max())
    if high - low > 3 * 255:
        bulk = float(np.ptp(np.quantile(image, [0.005, 0.995])))  # without hot pixels
        if bulk == 0 or bulk > (high - low) / 3:
            return high - low
        return bulk if bulk > 3 * 255 else None
    if low == high or high - low >= 32 or (low >= 0 and 8 <= high <= 255):
        return None
    return 1.0 if low > -0.5 and 0.25 < high < 1.5 else high - low


def _callers_level() -> int:
    """The warning should point at the user's line, however deep in the package it arose."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level
