"""PNG, JPEG, BMP, GIF and WebP."""

from typing import IO

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, JpegImagePlugin, PngImagePlugin, WebPImagePlugin
from PIL.ExifTags import Base
from PIL.Image import Image
from PIL.ImageFile import ImageFile

from .raster import Raster, check_page, check_size, split_alpha, strips, upright

# Image.open would apply a pixel limit of its own, which only a global setting changes.
_READERS: dict[str, type[ImageFile]] = {
    "BMP": BmpImagePlugin.BmpImageFile,
    "GIF": GifImagePlugin.GifImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "PNG": PngImagePlugin.PngImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
}
_PNG_DEPTH_OFFSET = 24


def decode_pillow(file: IO[bytes], page: int, kind: str) -> Raster:
    deep = kind == "PNG" and file.read(_PNG_DEPTH_OFFSET + 1)[-1] == 16
    file.seek(0)
    image = _READERS[kind](file)
    # WebP and animations keep extra canvases while they decode.
    heavy = deep or kind == "WebP" or getattr(image, "is_animated", False)
    check_size(image.height, image.width, 8 if heavy else 4)
    pages = getattr(image, "n_frames", 1)
    check_page(page, pages)
    image.seek(page)
    image.load()
    orientation = _orientation(image)
    notes = ("CMYK was converted to RGB without a colour profile.",) if image.mode == "CMYK" else ()

    if deep and (image.mode != "I;16" or image.has_transparency_data):
        # Pillow keeps only the upper 8 bits of these.
        import imagecodecs

        del image
        file.seek(0)
        data = file.read()
        array = (
            imagecodecs.apng_decode(data, index=page) if pages > 1 else imagecodecs.png_decode(data)
        )
    else:
        array = _to_array(image)
    samples, alpha = split_alpha(upright(array, orientation))
    return Raster(
        samples, 65535 if deep else 255, alpha, pages=pages, notes=notes, lossy=kind == "JPEG"
    )


def _orientation(image: Image) -> object:
    try:
        return image.getexif().get(Base.Orientation)
    except (SyntaxError, ValueError, OSError):
        return None  # broken metadata is no reason to refuse intact pixels


def _to_array(image: Image) -> np.ndarray:
    if image.mode == "I;16":
        mode, channels, dtype = "I;16", 1, "uint16"
    else:
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        mode += "A" if image.has_transparency_data else ""
        channels, dtype = len(mode), "uint8"
    array = np.empty((image.height, image.width, channels), dtype)
    # Converting the whole image at once would make three more copies of it.
    for rows in strips(image.height, image.width):
        strip = image.crop((0, rows.start, image.width, rows.stop))
        array[rows] = np.atleast_3d(np.asarray(strip.convert(mode)))
    return array
