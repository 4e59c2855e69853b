"""From a decoded page to float64 grey values: scale, transparency, colour, crop and size."""

from typing import Any, TypeAlias

import numpy as np

from .checks import is_whole
from .raster import Raster, Refused
from .resampling import resample
from .scale import Scale, choose_scale, finite_range

Crop: TypeAlias = tuple[int, int, int, int]

MAX_RESULT_BYTES = 800_000_000


def to_grey(rgb: np.ndarray) -> np.ndarray:
    """Rec. 601 luma, written around green so that equal channels give exactly their value."""
    red, green, blue = np.moveaxis(rgb, -1, 0)
    return green + (0.299 * red - 0.299 * green) + (0.114 * blue - 0.114 * green)


def develop(
    raster: Raster, *, colour: bool, raw: bool, max_side: int | None, crop: Crop | None
) -> tuple[np.ndarray, Scale, list[str]]:
    """The pixels, their scale, and a sentence for each thing that was done to them."""
    notes = list(raster.notes)
    x, y, width, height = _check_crop(crop, *raster.samples.shape[:2])
    window = np.s_[y : y + height, x : x + width]
    shape = _reduced(height, width, max_side)
    is_rgb = raster.samples.shape[2] == 3
    channels = (3,) if colour and is_rgb else ()
    if shape[0] * shape[1] * (24 if channels else 8) > MAX_RESULT_BYTES:
        raise Refused(
            f"{shape[1]}×{shape[0]} pixels in float64 would take over "
            f"{MAX_RESULT_BYTES // 10**6} MB. Pass max_side to reduce it, or crop to take a part"
        )

    # The scale comes from the whole page, so that λ means the same in every crop.
    low, high, missing = finite_range(raster.samples)
    scale = Scale() if raw else choose_scale(raster.samples, low, high, raster.white)
    opaque = None if raw else _opaque_value(raster)
    negative = raster.negative and not raw

    def read_rows(rows: slice) -> np.ndarray:
        values = raster.samples[window][rows].astype(np.float64)
        if missing:
            values = np.nan_to_num(values, nan=low, neginf=low, posinf=high)
        values = 255 - scale(values) if negative else scale(values)
        if opaque is not None and raster.alpha is not None:
            cover = raster.alpha[window][rows, :, None].astype(np.float64) / opaque
            cover = np.nan_to_num(cover).clip(0, 1)
            values = (values if raster.premultiplied else values * cover) + 255 * (1 - cover)
            values = np.minimum(values, 255)
        if channels:
            return values
        return to_grey(values) if is_rgb else values[..., 0]

    if missing:
        notes.append(
            f"NaN or infinite values ({missing}) were replaced by the ends of the finite range."
        )
    if scale.note:
        notes.append(scale.note)
    if negative:
        notes.append("The file stores white as its lowest value, so it was inverted.")
    if opaque is not None:
        notes.append("Transparent parts were laid on white.")
    if is_rgb and not colour:
        notes.append("Colour was converted to grey.")
    if (height, width) != raster.samples.shape[:2]:
        notes.append(f"Cropped to {width}×{height} pixels at x={x}, y={y}.")
    if shape != (height, width):
        notes.append(f"Reduced from {width}×{height} to {shape[1]}×{shape[0]} pixels.")
    return resample(read_rows, (height, width, *channels), shape), scale, notes


def _opaque_value(raster: Raster) -> float | None:
    """The alpha that means opaque, or None if nothing is transparent."""
    if raster.alpha is None:
        return None
    top = float(np.nan_to_num(raster.alpha.max(), nan=1))
    opaque = raster.white or next((value for value in (1, 255, 65535) if top <= value), top)
    return None if raster.alpha.min() >= opaque else opaque


def _check_crop(crop: Any, height: int, width: int) -> Crop:
    if crop is None:
        return 0, 0, width, height
    numbers = tuple(crop) if np.iterable(crop) else ()
    if len(numbers) == 4 and all(map(is_whole, numbers)):
        x, y, w, h = map(int, numbers)
        if 0 <= x < x + w <= width and 0 <= y < y + h <= height:
            return x, y, w, h
    raise Refused(
        "crop must be (x, y, width, height) in whole pixels, not empty, "
        f"and inside the {width}×{height} image, not {crop!r}"
    )


def _reduced(height: int, width: int, max_side: int | None) -> tuple[int, int]:
    zoom = 1 if max_side is None else min(1, max_side / max(height, width))
    return max(1, round(height * zoom)), max(1, round(width * zoom))
