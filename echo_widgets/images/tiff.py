"""TIFF and BigTIFF."""

from typing import IO, Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .raster import Raster, Refused, check_page, check_size, strips, upright

_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.CFA: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def decode_tiff(file: IO[bytes], page: int) -> Raster:
    # The name is given because tifffile trips over files whose `name` is a descriptor.
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        directories: list[Any] = [entry.aspage() for entry in tiff.pages]
        # Thumbnails and the levels of a pyramid are not pages to a user.
        directories = [entry for entry in directories if not entry.is_reduced] or directories
        if not directories:
            raise ValueError("no image directory")
        if len(tiff.pages) == 1 and (stacked := _undirected_page(tiff, directories[0], page)):
            return stacked
        pages = sum(entry.imagedepth * _bands(entry) for entry in directories)
        check_page(page, pages)
        for entry in directories:
            if page < entry.imagedepth * _bands(entry):
                break
            page -= entry.imagedepth * _bands(entry)
        return _interpret(entry, _read_plane(entry, page, tiff.filehandle.size), pages)


def _undirected_page(tiff: Any, entry: Any, page: int) -> Raster | None:
    """ImageJ (always, above 4 GB) and MetaMorph put a stack's pages behind a single directory."""
    if not (tiff.is_imagej or tiff.is_shaped or tiff.is_stk) or not entry.is_final:
        return None
    _check_directory(entry)
    planes = tiff.series[0].size // entry.size
    if tiff.is_imagej:  # tifffile shows a stack that is cut short as its first page
        planes = max(planes, tiff.imagej_metadata.get("images", 1))
    if planes < 2:
        return None
    own = entry.imagedepth * _bands(entry)
    check_page(page, planes * own)
    tiff.filehandle.seek(entry.dataoffsets[0] + page // own * entry.nbytes)
    data = tiff.filehandle.read(entry.nbytes)
    if len(data) < entry.nbytes:
        raise ValueError("the pixel data is cut short")
    stored = np.frombuffer(data, entry.dtype.newbyteorder(tiff.byteorder)).reshape(entry.shaped)
    return _interpret(entry, _plane(entry, stored, page % own), planes * own)


def _has_alpha(entry: Any) -> bool:
    return bool(entry.extrasamples) and entry.extrasamples[0] in _ALPHA


def _bands(entry: Any) -> int:
    """The samples of a grey image are separate pictures, such as a microscope's channels."""
    grey = _CHANNELS.get(entry.photometric) == 1
    return entry.samplesperpixel if grey and not _has_alpha(entry) else 1


def _check_directory(entry: Any) -> None:
    if entry.photometric not in _CHANNELS:
        space = getattr(entry.photometric, "name", entry.photometric)
        raise Refused(f"the colour space {space} is not supported. Save it as grey or RGB")
    if entry.dtype is None or entry.dtype.kind not in "buif":
        raise Refused("its samples are not real numbers of a supported size")
    samples = 3 if entry.photometric == PHOTOMETRIC.PALETTE else entry.samplesperpixel
    check_size(
        entry.imagelength, entry.imagewidth, entry.imagedepth * samples * entry.dtype.itemsize
    )


def _read_plane(entry: Any, index: int, file_size: int) -> np.ndarray:
    _check_directory(entry)
    # Some codecs fill in what is missing without a word.
    ends = map(sum, zip(entry.dataoffsets, entry.databytecounts, strict=True))
    if max(ends) > file_size:
        raise ValueError("the pixel data is cut short")
    return _plane(entry, entry.asarray(squeeze=False), index)


def _plane(entry: Any, stored: np.ndarray, index: int) -> np.ndarray:
    depth, band = divmod(index, _bands(entry))
    planar = stored[:, depth]  # (planes, height, width, interleaved)
    array = np.moveaxis(planar[..., 0], 0, 2) if len(planar) > 1 else planar[0]
    return array[..., band : band + 1] if _bands(entry) > 1 else array


def _interpret(entry: Any, array: np.ndarray, pages: int) -> Raster:
    array = upright(array, entry.tags.valueof("Orientation"))
    if array.dtype == bool:
        array = array.astype(np.uint8)
    white = 2 ** int(np.max(entry.bitspersample)) - 1 if array.dtype.kind == "u" else None
    channels = _CHANNELS[entry.photometric]
    samples = array[..., :channels]
    alpha = array[..., channels] if _has_alpha(entry) else None
    notes: tuple[str, ...] = ()

    if entry.photometric == PHOTOMETRIC.PALETTE:
        palette = entry.colormap.T
        # The standard asks for 16-bit entries, but some programs write 8-bit ones.
        palette = palette >> 8 if palette.max() > 255 else palette
        samples, white = palette.astype(np.uint8)[samples[..., 0]], 255
    elif entry.photometric == PHOTOMETRIC.MINISWHITE and white is not None:
        samples = white - samples
    elif entry.photometric == PHOTOMETRIC.SEPARATED:
        samples = _cmyk_to_rgb(samples, white or 1)
        notes = ("CMYK was converted to RGB without a colour profile.",)
    elif entry.photometric == PHOTOMETRIC.YCBCR and not _decoded_as_rgb(entry):
        size = samples.shape[1::-1]
        samples = np.asarray(Image.frombytes("YCbCr", size, samples.tobytes()).convert("RGB"))
    return Raster(
        samples,
        white,
        alpha,
        premultiplied=alpha is not None and entry.extrasamples[0] == EXTRASAMPLE.ASSOCALPHA,
        negative=entry.photometric == PHOTOMETRIC.MINISWHITE and white is None,
        pages=pages,
        notes=notes,
        no_data=_no_data(entry, array[..., :channels]),
        lossy=entry.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG),
    )


def _no_data(entry: Any, samples: np.ndarray) -> np.ndarray | None:
    """GDAL's tag, which is text, and often has too few digits for the value that is stored."""
    try:
        mark = float(entry.tags.valueof("GDAL_NODATA").replace(",", "."))
    except (AttributeError, ValueError):
        return None
    if samples.dtype.kind == "f" and abs(mark) > 1e30:
        return (np.sign(mark) * samples >= np.float64(0.99999 * abs(mark))).all(axis=2)
    return (samples == mark).all(axis=2)


def _decoded_as_rgb(entry: Any) -> bool:
    return entry.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG) and entry.planarconfig == 1


def _cmyk_to_rgb(inks: np.ndarray, full: float) -> np.ndarray:
    rgb = np.empty((*inks.shape[:2], 3), inks.dtype)
    for rows in strips(*inks.shape[:2]):
        light = full - inks[rows].astype(np.float64)
        strip = light[..., :3] * light[..., 3:] / full
        rgb[rows] = strip if inks.dtype.kind == "f" else np.rint(strip)
    return rgb
