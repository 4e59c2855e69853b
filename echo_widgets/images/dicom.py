"""DICOM files, and folders of them.

Only the tags named here are parsed, and no text of a file or of pydicom's errors is passed on, so
that nothing about the patient can reach a note or a message.
"""

import os
import zlib
from dataclasses import replace
from functools import lru_cache
from typing import IO, Any

import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from .raster import MAX_DECODED_BYTES, Raster, Refused, check_page, check_size, oblong

_TAGS: list[Any] = [
    *("SeriesInstanceUID", "InstanceNumber", "ImagePositionPatient", "ImageOrientationPatient"),
    *("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"),
    *(tag for tag in pydicom.datadict.DicomDictionary if tag >> 16 == 0x0028),  # about the pixels
]
_PIXEL_TAGS = ["PixelData", "FloatPixelData", "DoubleFloatPixelData"]
# For these pydicom asks for further packages. imagecodecs has them.
_CODECS = {
    uid.JPEGExtended12Bit: "jpeg8_decode",
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.HTJ2K: "jpeg2k_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
}


def decode_dicom(file: IO[bytes], page: int) -> Raster:
    header = _read(file)
    if "Rows" not in header:
        raise Refused("this DICOM file holds no image. Choose a slice, or the folder of a series")
    pages = _frames(header)
    check_page(page, pages)
    rescaled = _transform(header, page, "PixelValueTransformationSequence")
    slope, intercept = _first(rescaled, "RescaleSlope") or 1, _first(rescaled, "RescaleIntercept")
    changes = slope != 1 or bool(intercept) or "ModalityLUTSequence" in header
    kind = header.get("PhotometricInterpretation")
    size = header.get("SamplesPerPixel", 1) * -(-header.BitsAllocated // 8)
    check_size(header.Rows, header.Columns, 8 if changes or kind == "PALETTE COLOR" else size)

    stored = values = _frame(file, header, page)
    bits = header.get("BitsStored", 64)
    white = (
        2**bits - 1 if stored.dtype.kind == "u" and (bits in (1, 8) or stored.ndim == 3) else None
    )
    if kind == "PALETTE COLOR":
        values = pixels.apply_color_lut(stored, header)[..., :3]
        white = 255 if values.max() <= 255 else 65535
    elif "ModalityLUTSequence" in header:
        values, white = pixels.apply_modality_lut(stored, header), None
    elif changes:
        values, white = stored * float(slope) + (intercept or 0), None

    shown = _transform(header, page, "FrameVOILUTSequence")
    centre, width = _first(shown, "WindowCenter"), _first(shown, "WindowWidth")
    window = None
    if centre is not None and width is not None and width > 1 and values.ndim == 2:
        window = centre - width / 2, centre + width / 2 - 1  # PS3.3, C.11.2.1.2
    # Scanners also name 0 as their padding, which real pixels have too.
    padding = _first(header, "PixelPaddingValue") or 0
    spacing = _transform(header, page, "PixelMeasuresSequence").get("PixelSpacing")
    return Raster(
        np.atleast_3d(values),
        white,
        negative=kind == "MONOCHROME1",
        pages=pages,
        notes=oblong(*spacing) if np.shape(spacing) == (2,) else (),
        no_data=stored == padding if padding < 0 and stored.ndim == 2 else None,
        window=window,
    )


def decode_folder(paths: list[str], page: int) -> Raster:
    """The frames of these files as one stack: series by series, each in the order of space."""
    slices, series = _in_order(tuple((path, os.stat(path).st_mtime_ns) for path in paths))
    pages = sum(frames for _, frames in slices)
    if not pages:
        raise Refused("the DICOM files in this folder hold no image")
    check_page(page, pages)
    for path, frames in slices:
        if page < frames:
            with open(path, "rb") as file:
                raster = decode_dicom(file, page)
            break
        page -= frames
    notes = (f"The folder has {series} series, which follow one another.",) if series > 1 else ()
    return replace(raster, pages=pages, notes=raster.notes + notes)


@lru_cache(maxsize=2)
def _in_order(files: tuple[tuple[str, int], ...]) -> tuple[list[tuple[str, int]], int]:
    found, series = [], dict[bytes, int]()
    for path, _ in files:
        with open(path, "rb") as file:
            header = _read(file)
        if "Rows" not in header:
            continue
        identity = getattr(header.get_item("SeriesInstanceUID"), "value", b"")
        axes, corner = header.get("ImageOrientationPatient"), header.get("ImagePositionPatient")
        depth = 0.0
        if np.shape(axes) == (6,) and np.shape(corner) == (3,):
            depth = float(np.cross(*np.array(axes, float).reshape(2, 3)) @ np.array(corner, float))
        order = (
            series.setdefault(identity, len(series)),
            depth,
            _first(header, "InstanceNumber") or 0,
        )
        found.append((order, path, _frames(header)))
    return [(path, frames) for _, path, frames in sorted(found)], len(series)


def _read(file: IO[bytes], with_pixels: bool = False) -> Any:
    _check_inflated_size(file)
    file.seek(0)
    tags = _TAGS + _PIXEL_TAGS if with_pixels else _TAGS
    data = pydicom.dcmread(file, stop_before_pixels=not with_pixels, force=True, specific_tags=tags)
    if "TransferSyntaxUID" not in data.file_meta:  # old files have no such header
        little = data.original_encoding[1]
        syntax = uid.ImplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        data.file_meta.TransferSyntaxUID = syntax
    return data


def _check_inflated_size(file: IO[bytes]) -> None:
    """pydicom inflates a deflated file whole, even to read its header."""
    file.seek(0)
    start = file.read(4096)
    if uid.DeflatedExplicitVRLittleEndian.encode() not in start:
        return
    file.seek(144 + int.from_bytes(start[140:144], "little"))
    stream, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    while not stream.eof and (data := file.read(16384)):
        if (size := size + len(stream.decompress(data))) > MAX_DECODED_BYTES:
            raise Refused(
                f"inflated, it is over the limit of {MAX_DECODED_BYTES // 10**6} MB. "
                "Read a frame with pydicom, and pass that array"
            )


def _frame(file: IO[bytes], header: Any, index: int) -> np.ndarray:
    syntax = header.file_meta.TransferSyntaxUID
    if syntax in _CODECS:
        return _decompressed(_read(file, with_pixels=True), index, _CODECS[syntax])
    if syntax in uid.MPEGTransferSyntaxes:
        raise Refused("it is a DICOM video. Export a frame as PNG")
    source: Any = file  # straight from the file, no other frame is read
    if _frames(header) == 1 or header.preamble is None or syntax.is_deflated:
        source = _read(file, with_pixels=True)  # which forgives more
    file.seek(0)
    return pixels.pixel_array(source, index=index)


def _decompressed(data: Any, index: int, codec: str) -> np.ndarray:
    import imagecodecs

    stream = encaps.get_frame(data.PixelData, index, number_of_frames=_frames(data))
    shape = (data.Rows, data.Columns, *([3] if data.SamplesPerPixel == 3 else []))
    signed = data.PixelRepresentation == 1
    # With `out`, a stream that is larger than the header says is refused, not decoded.
    kind = "i" if signed and codec == "jpeg2k_decode" else "u"
    out = np.empty(shape, f"{kind}{1 if data.BitsStored <= 8 else 2}")
    array = getattr(imagecodecs, codec)(stream, out=out).reshape(shape)
    if signed:
        spare = 8 * array.itemsize - data.BitsStored
        return (array << spare).view(f"i{array.itemsize}") >> spare
    if codec == "jpegls_decode" and data.PhotometricInterpretation == "YBR_FULL":
        return pixels.convert_color_space(array, "YBR_FULL", "RGB")
    return array


def _frames(header: Any) -> int:
    return max(1, int(_first(header, "NumberOfFrames") or 1))


def _transform(header: Any, frame: int, name: str) -> Any:
    """Enhanced files keep these tags in a group: for each frame, or for all."""
    own = header.get("PerFrameFunctionalGroupsSequence") or []
    for group in [*own[frame : frame + 1], *(header.get("SharedFunctionalGroupsSequence") or [])]:
        if group.get(name):
            return group.get(name)[0]
    return header


def _first(data: Any, name: str) -> float | None:
    try:
        value = float(np.ravel(data.get(name))[0])
    except (TypeError, ValueError, IndexError):
        return None
    return value if np.isfinite(value) else None
