"""NIfTI-1 and NIfTI-2 volumes, as upright slices."""

import math
from typing import IO, Any

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from numpy.lib.recfunctions import structured_to_unstructured

from .raster import Raster, Refused, check_page, check_size, oblong

# By the axis across the slice: 0 runs to the subject's right, 1 to the front and 2 up.
_VIEWS = (
    "A sagittal slice, with the top of the head up and the front on the right.",
    "A coronal slice, with the top of the head up and the subject's right on the right.",
    "An axial slice, with the front up and the subject's right on the right.",
)


def decode_nifti(file: IO[bytes], page: int) -> Raster:
    start = file.read(540)
    kind: Any = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    shape, dtype = (
        (*header.get_data_shape(), 1, 1)[: max(3, header["dim"][0])],
        header.get_data_dtype(),
    )
    if dtype.kind == "c":
        raise Refused("it holds complex numbers. Pass abs(nibabel.load(path).dataobj[:, :, k])")
    affine = header.get_best_affine()
    placed = header["sform_code"] > 0 or header["qform_code"] > 0
    towards = nibabel.io_orientation(affine if placed else np.eye(4))
    if np.isnan(towards).any():  # a single slice may have no thickness
        towards = nibabel.io_orientation(np.eye(4))
    stored = np.argsort(towards[:, 0])  # the stored axis that runs along each axis of space
    across = next((axis for axis in (2, 1, 0) if shape[stored[axis]] == 1), 2)
    right, up = (stored[axis] for axis in range(3) if axis != across)
    depth = shape[stored[across]]
    pages = depth * math.prod(shape[3:])
    check_size(shape[up], shape[right], max(8, dtype.itemsize))
    check_page(page, pages)

    volume, level = divmod(page, depth)
    index: list[Any] = [slice(None)] * 3 + [volume]
    index[stored[across]] = level if towards[stored[across], 1] > 0 else depth - 1 - level
    slope, intercept = header.get_slope_inter()
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    layout = (*shape[:3], pages // depth), dtype, offset, slope or 1.0, intercept or 0.0
    source: Any = file
    plane = ArrayProxy(source, layout, mmap=False)[tuple(index)]
    plane = plane.T if right < up else plane
    plane = plane[:: -int(towards[up, 1]), :: int(towards[right, 1])]
    samples = structured_to_unstructured(plane)[..., :3] if dtype.names else plane[..., None]
    view = _VIEWS[across] if placed else "The file does not say which way is up."
    spacing = header["pixdim"][1:4]
    notes = (view, *oblong(spacing[up], spacing[right]))
    return Raster(samples, 255 if dtype.names else None, pages=pages, notes=notes)
