"""The user's own images, from files and from arrays."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .arrays import array_page
from .checks import check_numbers, check_whole
from .developing import Crop, develop
from .formats import Source, decode, name_of
from .raster import Raster, Refused, strips
from .scale import Scale, finite_range, looks_like


@dataclass(frozen=True, eq=False)
class Loaded:
    """An image, with what a panel needs to say about it.

    Attributes
    ----------
    pixels : numpy.ndarray
        float64, ``(height, width)`` or ``(height, width, 3)``.
    name : str
        Plain text. Escape it before it goes into HTML.
    full_shape : tuple of int
        The upright ``(height, width)`` of the page, before `crop` and `max_side`.
    pages : int
        How many pages the source has.
    has_colour : bool
        Whether ``colour=True`` gives three channels.
    notes : tuple of str
        A short plain sentence for each thing that was done to the image.
    dtype, scale
        The type of the source's samples, and the map that took them to `pixels`.
    """

    pixels: np.ndarray
    name: str
    full_shape: tuple[int, int]
    pages: int
    has_colour: bool
    notes: tuple[str, ...]
    dtype: str
    scale: Scale

    def scaled_like(self, other: "Loaded") -> np.ndarray:
        """The pixels on the scale of `other`, if both sources have one type of samples."""
        if self.dtype != other.dtype or self.scale == other.scale:
            return self.pixels
        black, white = self.scale.black, self.scale.white
        return other.scale(black + self.pixels / 255 * (white - black))


def load_image(
    source: Source,
    *,
    colour: bool = False,
    page: int = 0,
    raw: bool = False,
    max_side: int | None = None,
    crop: Crop | None = None,
) -> np.ndarray:
    """Read an image file, upright and with grey values from 0 to 255.

    Parameters
    ----------
    source : path, bytes or binary file object
        A PNG, JPEG, TIFF, PGM, PPM, PBM, PFM, BMP, GIF, WebP or ``.npy`` file of up to
        100 megapixels. The content decides the format, not the extension.
    colour : bool
        Keep RGB if the picture has colour.
    page : int
        The page of a stack, a multi-page file or an animation, counted from 0.
    raw : bool
        Keep the file's values, and ignore transparency.
    max_side : int, optional
        Reduce by area averaging until neither side is longer. Never enlarges.
    crop : tuple of int, optional
        ``(x, y, width, height)`` in upright full-resolution pixels, taken before `max_side`.

    Returns
    -------
    numpy.ndarray
        float64, ``(height, width)`` or ``(height, width, 3)``.

    Raises
    ------
    FileNotFoundError
        If the path does not exist.
    ValueError
        If the file is damaged, too large or no image, or an argument does not suit it.

    Notes
    -----
    Unsigned integers are scaled so that the top of the format's range is 255, which leaves
    8-bit images unchanged. Deeper ones that span at most a quarter of that range are stretched
    from their minimum to their maximum. Floats and signed integers are kept if they look like
    0 to 255, multiplied by 255 if they look like 0 to 1, and stretched otherwise. The whole page
    decides, so a crop has the same grey values as the full picture.
    """
    return read(source, colour=colour, page=page, raw=raw, max_side=max_side, crop=crop).pixels


def read(
    source: Source,
    *,
    name: str | None = None,
    colour: bool = False,
    page: int = 0,
    raw: bool = False,
    max_side: int | None = None,
    crop: Crop | None = None,
) -> Loaded:
    """Read an image file as `load_image` does, and report what was done to it.

    Parameters
    ----------
    source, colour, page, raw, max_side, crop
        As for `load_image`.
    name : str, optional
        What to call the image, also in errors. The default is the file's name.

    Returns
    -------
    Loaded
    """
    _check_options(page, max_side)
    name = name_of(source, name)
    raster = _grey_if_colourless(decode(source, name, int(page)))
    try:
        return _finish(raster, name, colour, page, raw, max_side, crop)
    except Refused as error:
        raise ValueError(f"Cannot read {name}: {error}.") from None


def from_array(
    array: ArrayLike,
    *,
    name: str = "array",
    colour: bool = True,
    page: int = 0,
    max_side: int | None = None,
    crop: Crop | None = None,
) -> Loaded:
    """Bring an array of any dtype and scale to grey values from 0 to 255.

    Parameters
    ----------
    array : array_like
        Grey, RGB or RGBA with the channels last, or a stack of these with the page first.
        Values that already look like 0 to 255, noise included, stay exactly as they are.
    name : str
        What to call the image.
    colour, page, max_side, crop
        As for `load_image`.

    Returns
    -------
    Loaded
        Its pixels never share memory with `array`.
    """
    _check_options(page, max_side)
    try:
        raster = array_page(check_numbers(array), page)
        # In a file, 16 bits state a range. In memory they are often only a roomier dtype.
        if raster.white == 65535:
            low, high, _ = finite_range(raster.samples)
            if looks_like(255, raster.samples, low, high):
                raster = replace(raster, white=None)
        return _finish(raster, name, colour, page, False, max_side, crop)
    except Refused as error:
        raise ValueError(str(error)) from None


def _check_options(page: int, max_side: int | None) -> None:
    check_whole("page", page, 0)
    if max_side is not None:
        check_whole("max_side", max_side, 1)


def _grey_if_colourless(raster: Raster) -> Raster:
    """GIF, WebP and many programs store a grey picture as three equal channels."""
    samples = raster.samples
    if all((samples[rows] == samples[rows, :, :1]).all() for rows in strips(*samples.shape[:2])):
        return replace(raster, samples=samples[..., :1])
    return raster


def _finish(
    raster: Raster,
    name: str,
    colour: bool,
    page: int,
    raw: bool,
    max_side: int | None,
    crop: Crop | None,
) -> Loaded:
    pixels, scale, notes = develop(raster, colour=colour, raw=raw, max_side=max_side, crop=crop)
    if raster.pages > 1:
        notes.insert(0, f"This is page {page} of pages 0 to {raster.pages - 1}.")
    height, width, channels = raster.samples.shape
    return Loaded(
        pixels,
        name,
        (height, width),
        raster.pages,
        channels == 3,
        tuple(notes),
        raster.samples.dtype.name,
        scale,
    )
