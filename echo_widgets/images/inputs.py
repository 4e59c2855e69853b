"""A filter's further inputs, brought to the grid of its image."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.checks import Array
from .developing import cropped
from .files import Loaded
from .reducing import reduce_line, reduce_masked
from .resampling import fit
from .sources import SAMPLES, Reading, Source

__all__ = [
    "SAMPLES",
    "Loaded",
    "Masked",
    "Reading",
    "Source",
    "beside",
    "fits",
    "line",
    "masked",
    "reduce_line",
    "reduce_masked",
]


@dataclass(frozen=True, eq=False)
class Masked:
    """An image for inpainting. Under the holes, `pixels` is the ordinary image."""

    pixels: Array
    known: Array
    notes: tuple[str, ...]  # these replace the notes of the loaded image


def fits(other: Source, main: Source, reading: Reading) -> bool:
    """Whether `other` has the full size of `main`, so that it follows a crop or another size."""
    return other.page(0).samples.shape[:2] == main.load(reading).full_shape


def beside(
    role: Literal["guidance", "f2"],
    other: Source,
    main: Source,
    reading: Reading,
    colour: bool = False,
) -> Array:
    """A further image, cropped and reduced like the main one."""
    loaded = main.load(reading)
    grid, own = loaded.pixels.shape[:2], Reading(reading.size, colour=colour)
    if fits(other, main, reading):
        own = replace(own, crop=reading.crop)
    elif role == "guidance":
        return fit(other.load(own).pixels, grid)
    else:
        _require_size(role, other, other.load(own).full_shape, loaded)
    pixels = other.load(own).pixels
    if role == "guidance" or other.load(own).scale == loaded.scale:
        return pixels
    # Frames that were stretched one by one would differ in brightness, which reads as motion.
    shared = other.develop(own, scale=loaded.scale).pixels
    if other.page(0).samples.dtype == main.page(reading.page).samples.dtype:
        return shared
    # Samples of another type may be in other units, such as 0 to 1 beside 8 bits.
    brightness = np.median(loaded.pixels)
    in_other_units = abs(np.median(shared) - brightness) > abs(np.median(pixels) - brightness) + 8
    return pixels if in_other_units else shared


def masked(main: Source, reading: Reading, mask: Source | None, invert: bool = False) -> Masked:
    """The image with the holes of `mask`, and with holes wherever a value is missing."""
    loaded = main.load(reading)
    grid = loaded.pixels.shape[:2]
    if mask is None:
        known = np.ones(grid, bool) if loaded.missing is None else ~loaded.missing
        return _with_share(loaded.pixels, known, loaded.notes)
    given = mask.as_mask() ^ invert
    _require_size("mask", mask, given.shape, loaded)
    whole = given
    if given.shape != loaded.full_shape:
        # Drawn on the loaded grid. Spread over the page, it says which values set the scale.
        whole = np.ones(loaded.full_shape, bool)
        part = whole[cropped(reading.crop, whole.shape)]
        part[:] = _grown(given, part)
    missing = main.page(reading.page).missing()
    _require_known(
        (whole if missing is None else whole & ~missing)[cropped(reading.crop, whole.shape)]
    )
    done = main.develop(reading, whole)
    assert done.known is not None
    if whole is given:
        return _with_share(done.pixels, done.known, done.notes)
    known = given if loaded.missing is None else given & ~loaded.missing
    pixels = loaded.pixels
    if replace(done.scale, note="") != replace(loaded.scale, note=""):
        pixels = done.pixels
    return _with_share(pixels, known, done.notes)


def line(cut: Source, main: Source, reading: Reading) -> Array:
    """The pixels that `cut` marks, on the grid of the image."""
    loaded, marks = main.load(reading), cut.as_mask()
    _require_size("cut", cut, marks.shape, loaded)
    if marks.shape == loaded.full_shape:
        marks = marks[cropped(reading.crop, marks.shape)]
    return reduce_line(marks, loaded.pixels.shape[:2]).copy()


def _grown(mask: Array, like: Array) -> Array:
    """Each pixel takes the value of the coarse one in which its centre lies."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for old, new in zip(mask.shape, like.shape, strict=True)
    )
    return mask[np.ix_(rows, columns)]


def _with_share(pixels: Array, known: Array, notes: tuple[str, ...]) -> Masked:
    _require_known(known)
    share, holes = 100 * known.mean(), known.size - np.count_nonzero(known)
    note = f"{share:.3g} % of the pixels are known."
    if holes and share > 99.9:
        note = f"All but {holes} of the pixels are known."
    return Masked(pixels, known, (*notes, note))


def _require_known(known: Array) -> None:
    if not known.any():
        raise ValueError(
            "mask is empty; it must mark at least one pixel as known. White is known and black "
            "is a hole: invert it if it is the other way round."
        )


def _require_size(role: str, other: Source, shape: tuple[int, ...], main: Loaded) -> None:
    if shape not in (main.full_shape, main.pixels.shape[:2]):
        height, width = main.full_shape
        raise ValueError(
            f"{role} must have the image's size, {width}×{height}; {other.name} has "
            f"{shape[1]}×{shape[0]}. Choose the image first, and then a {role} that fits it."
        )
