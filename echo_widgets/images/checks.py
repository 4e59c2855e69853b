"""Argument checks whose messages name the argument and what is allowed."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_whole(name: str, value: Any, minimum: int) -> int:
    if not is_whole(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def check_shape(shape: Any) -> tuple[int, int]:
    sides = tuple(shape) if np.iterable(shape) else ()
    if len(sides) != 2 or not all(is_whole(side) and side >= 1 for side in sides):
        raise ValueError(f"shape must be (height, width) in positive whole numbers, not {shape!r}")
    return int(sides[0]), int(sides[1])


def check_numbers(image: ArrayLike) -> np.ndarray:
    """`image` as an array of finite real numbers, in its own dtype and not copied."""
    try:
        array = np.asarray(image)
    except ValueError as error:
        raise ValueError("image must be a rectangular array of real numbers") from error
    if array.dtype.kind not in "buif":
        raise ValueError(f"image must be an array of real numbers or booleans, not {array.dtype}")
    if array.size == 0:
        raise ValueError(f"image must have at least one pixel, but its shape is {array.shape}")
    if not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(
            "image must hold finite numbers only; replace NaN and infinity, "
            "for example with numpy.nan_to_num"
        )
    return array


def check_image(image: ArrayLike) -> np.ndarray:
    array = check_numbers(image)
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)):
        raise ValueError(
            f"image must have shape (height, width) or (height, width, 3), not {array.shape}"
        )
    return array
