"""Argument checks. Each error names the argument and what is allowed."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_PIXELS = 2048 * 2048
# Squares and sums of squares of grey values must stay finite, also in float32.
MAX_VALUE = 1e15


def real_array(name: str, value: Any) -> Array:
    """`value` as an array of real numbers; not a copy."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        hint = " Read a file with load_image first." if array.dtype.kind in "USO" else ""
        raise TypeError(f"{name} must be an array of real numbers; got {array.dtype}.{hint}")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.ma.filled(value.astype(np.float64), np.nan)
    return array


def finite(name: str, array: Array, limit: float = MAX_VALUE) -> None:
    if not np.isfinite(array).all():
        count = array.size - np.count_nonzero(np.isfinite(array))
        raise ValueError(
            f"{name} must hold finite values; {count} are NaN or infinite. "
            "Replace them (numpy.nan_to_num), or fill them in by inpainting."
        )
    if array.size and max(array.max(), -float(array.min())) > limit:
        raise ValueError(f"{name} must hold values within ±{limit:g}. Rescale it first.")


def image(name: str, value: Any, *, colour: bool = False, gaps: bool = False) -> Array:
    """A C-ordered float64 copy of an image. With `gaps`, NaN is left for the caller to judge."""
    array = real_array(name, value)
    allowed = "(height, width) or (height, width, 3)" if colour else "(height, width)"
    if not (array.ndim == 2 or (colour and array.ndim == 3 and array.shape[2] == 3)):
        hint = ""
        if array.ndim == 1:
            hint = f" For a signal, pass {name}[None, :]."
        elif array.ndim == 3 and array.shape[2] == 4:
            hint = f" Drop the alpha channel with {name}[..., :3]."
        elif array.ndim == 3 and array.shape[2] == 3:
            hint = f" This filter takes grey images: pass {name}.mean(axis=2)."
        raise ValueError(f"{name} must have the shape {allowed}; got {array.shape}.{hint}")
    if array.size == 0:
        raise ValueError(f"{name} must have at least one pixel; got the shape {array.shape}.")
    if array.shape[0] * array.shape[1] > MAX_PIXELS:
        raise ValueError(
            f"{name} has {array.shape[1]}×{array.shape[0]} pixels; the limit is 2048×2048 pixels "
            "in all. Crop it, or reduce it with load_image(..., max_side=1024)."
        )
    copy = np.array(array, dtype=np.float64, order="C")
    if not gaps:
        finite(name, copy)
    return copy


def mask(name: str, value: Any, grid: tuple[int, ...]) -> Array:
    """A boolean image of the shape `grid`; values above 0 are inside."""
    array = real_array(name, value)
    if array.shape != grid:
        raise ValueError(f"{name} must have the image's shape {grid}; got {array.shape}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} must hold booleans or numbers (above 0 is inside); got NaN.")
    return array > 0


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> float:
    """A finite real number within the given bounds."""
    bounds = [
        f"{word} {bound:g}"
        for word, bound in (("above", above), ("at least", least), ("at most", most))
        if bound is not None
    ]
    wanted = f"{name} must be a finite number {' and '.join(bounds)}".rstrip()
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{wanted}; got {value!r}.")
    result = float(value)
    if (
        not math.isfinite(result)
        or (above is not None and result <= above)
        or (least is not None and result < least)
        or (most is not None and result > most)
    ):
        raise ValueError(f"{wanted}; got {result:g}.")
    return result


def integer(name: str, value: Any, *, least: int, most: int | None = None) -> int:
    """A whole number within the given bounds."""
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number {span}; got {value!r}.")
    if int(value) < least or (most is not None and int(value) > most):
        raise ValueError(f"{name} must be a whole number {span}; got {value}.")
    return int(value)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value
