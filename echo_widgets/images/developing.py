"""From a decoded page to float64 grey values: scale, transparency, colour, crop and size."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..core import checks as check
from .raster import Raster, Refused
from .reducing import average_known, reduce_known
from .resampling import resample
from .scale import Levels, Scale, Spread, best_view, whole_range, window

Crop: TypeAlias = tuple[int, int, int, int]

MAX_RESULT_BYTES = 800_000_000


@dataclass(frozen=True)
class Options:
    """The arguments of `load_image`. With `robust`, a window is chosen where one helps."""

    colour: bool = False
    page: int = 0
    raw: bool = False
    max_side: int | None = None
    crop: Crop | None = None
    levels: Levels | None = None
    robust: bool = False

    def __post_init__(self) -> None:
        check.integer("page", self.page, least=0)
        if self.max_side is not None:
            check.integer("max_side", self.max_side, least=1)
        if self.levels is not None:
            ends = tuple(self.levels) if np.iterable(self.levels) else ()
            if len(ends) != 2 or not check.number("levels", ends[0]) < check.number(
                "levels", ends[1]
            ):
                raise ValueError(f"levels must be (low, high), in rising order; got {self.levels}.")
            if self.raw:
                raise ValueError("levels must be None with raw=True, which keeps the values.")


@dataclass(frozen=True)
class Developed:
    pixels: np.ndarray
    known: np.ndarray | None  # on the grid of `pixels`; None if all are
    scale: Scale
    notes: tuple[str, ...]  # a sentence for each thing that was done


def to_grey(rgb: np.ndarray) -> np.ndarray:
    """Rec. 601 luma, written around green so that equal channels give exactly their value."""
    red, green, blue = np.moveaxis(rgb, -1, 0)
    return green + (0.299 * red - 0.299 * green) + (0.114 * blue - 0.114 * green)


def develop(
    raster: Raster, options: Options, known: np.ndarray | None = None, scale: Scale | None = None
) -> Developed:
    """Only pixels that are `known` and not missing set the scale and enter averages."""
    part = cropped(options.crop, raster.samples.shape[:2])
    samples = raster.samples[part]
    height, width = samples.shape[:2]
    grid = _reduced(height, width, options.max_side)
    is_rgb = samples.shape[2] == 3
    shape = (height, width, 3) if options.colour and is_rgb else (height, width)
    if grid[0] * grid[1] * (24 if len(shape) == 3 else 8) > MAX_RESULT_BYTES:
        raise Refused(
            f"{grid[1]}×{grid[0]} pixels in float64 would take over "
            f"{MAX_RESULT_BYTES // 10**6} MB. Pass max_side to reduce it, or crop to take a part"
        )

    missing, masked = raster.missing(), known is not None
    if missing is not None:
        known = ~missing if known is None else known & ~missing
    # The scale comes from the whole page, so that λ means the same in every crop.
    spread = Spread.of(raster.samples, known)
    scale = scale or _scale(raster, spread, known, options)
    low, high = min(spread.low, scale.black), max(spread.high, scale.white)
    opaque = None if options.raw else _opaque_value(raster)
    negative = raster.negative and not options.raw

    def read_rows(rows: slice) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN like any other
            values = samples[rows].astype(np.float64)
        if missing is not None:
            values = np.nan_to_num(values, nan=spread.low, neginf=spread.low, posinf=spread.high)
            if raster.no_data is not None and not options.raw:
                values[raster.no_data[part][rows]] = spread.low
        if masked:  # holes may hold anything, such as −1e38
            values = values.clip(low - (high - low), high + (high - low))
        values = 255 - scale(values) if negative else scale(values)
        if opaque is not None and raster.alpha is not None:
            cover = raster.alpha[part][rows, :, None].astype(np.float64) / opaque
            cover = np.nan_to_num(cover).clip(0, 1)
            values = (values if raster.premultiplied else values * cover) + 255 * (1 - cover)
            values = np.minimum(values, 255)
        if len(shape) == 3:
            return values
        return to_grey(values) if is_rgb else values[..., 0]

    pixels = resample(read_rows, shape, grid)
    if known is not None:
        whole, known = known[part], reduce_known(known[part], grid)
        if grid != (height, width):
            pixels = average_known(read_rows, whole, pixels, known if masked else None)

    count = 0 if missing is None else np.count_nonzero(missing[part])
    events = {
        f"{count:,} of the pixels {'is' if count == 1 else 'are'} missing "
        "(NaN, infinite, masked or marked as no data).": count > 0,
        scale.note: bool(scale.note),
        "The file stores white as its lowest value, so it was inverted.": negative,
        "Transparent parts were laid on white.": opaque is not None,
        "Colour was converted to grey.": is_rgb and not options.colour,
        f"Cropped to {width}×{height} pixels at x={part[1].start}, y={part[0].start}.": (
            samples.shape != raster.samples.shape
        ),
        f"Reduced from {width}×{height} to {grid[1]}×{grid[0]} pixels.": grid != (height, width),
    }
    notes = [*raster.notes, *(note for note, happened in events.items() if happened)]
    if raster.pages > 1:
        notes.insert(0, f"This is page {options.page} of pages 0 to {raster.pages - 1}.")
    return Developed(pixels, known, scale, tuple(notes))


def cropped(crop: Any, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns that `crop` takes from an image of this shape."""
    height, width = shape
    if crop is None:
        return slice(0, height), slice(0, width)
    numbers = tuple(crop) if np.iterable(crop) else ()
    if len(numbers) == 4 and all(map(check.is_whole, numbers)):
        x, y, w, h = map(int, numbers)
        if 0 <= x < x + w <= width and 0 <= y < y + h <= height:
            return slice(y, y + h), slice(x, x + w)
    raise Refused(
        "crop must be (x, y, width, height) in whole pixels, not empty, "
        f"and inside the {width}×{height} image, not {crop!r}"
    )


def _scale(raster: Raster, spread: Spread, known: np.ndarray | None, options: Options) -> Scale:
    if options.raw:
        return Scale()
    if options.levels is not None:
        return window((float(options.levels[0]), float(options.levels[1])), spread)
    return best_view(raster, spread, known) if options.robust else whole_range(raster, spread)


def _opaque_value(raster: Raster) -> float | None:
    """The alpha that means opaque, or None if nothing is transparent."""
    if raster.alpha is None:
        return None
    top = float(np.nan_to_num(raster.alpha.max(), nan=1))
    usual = next((value for value in (1, 255, 65535) if top <= value), top)
    opaque = usual if raster.white == 65535 and raster.in_memory else raster.white or usual
    return None if float(raster.alpha.min()) >= opaque else opaque


def _reduced(height: int, width: int, max_side: int | None) -> tuple[int, int]:
    zoom = 1 if max_side is None else min(1, max_side / max(height, width))
    return max(1, round(height * zoom)), max(1, round(width * zoom))
