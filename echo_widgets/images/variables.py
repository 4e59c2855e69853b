"""Files of named arrays, .npz and .mat. The one that is an image is read."""

import math
import zipfile
from typing import IO

import numpy as np

from .arrays import array_page, decode_npy, npy_header
from .raster import Raster, Refused, check_size

_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def decode_npz(file: IO[bytes], page: int) -> Raster:
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise Refused("it is a ZIP archive. Unpack it, and choose an image or a DICOM folder")
        if any(not name.endswith(".npy") for name in archive.namelist()):
            raise Refused(
                "it is an archive with more than arrays. An .echo file opens with ew.load"
            )
        shapes = {}
        for name in members:
            with archive.open(name) as member:
                shape, _, dtype = npy_header(member)
            if dtype.kind in "buifc":
                shapes[name.removesuffix(".npy")] = shape
        with archive.open(_the_image(shapes, "np.load(path)") + ".npy") as member:
            return decode_npy(member, page)


def decode_mat(file: IO[bytes], page: int) -> Raster:
    from scipy.io import loadmat, whosmat

    found = {name: (shape, kind) for name, shape, kind in whosmat(file) if kind in _MATLAB_TYPES}
    name = _the_image({name: shape for name, (shape, _) in found.items()}, "scipy.io.loadmat(path)")
    shape, dtype = found[name][0], np.dtype(_MATLAB_TYPES[found[name][1]])
    check_size(shape[0], shape[1], math.prod(shape[2:]) * dtype.itemsize)
    file.seek(0)
    array = loadmat(file, variable_names=[name])[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind == "c":
        raise Refused(
            f"{name!r} is complex or sparse. Read it with scipy.io.loadmat, and convert it"
        )
    array = array.astype(dtype, copy=False)  # MATLAB stores whole doubles in a smaller type
    if array.ndim > 3 or array.shape[2:] not in ((), (3,)):  # and has the pages last
        colours = (3,) if array.shape[2] == 3 else ()
        array = np.moveaxis(array.reshape(*shape[:2], *colours, -1, order="F"), -1, 0)
        return array_page(array if colours else array[..., None], page)
    return array_page(array, page)


def _the_image(shapes: dict[str, tuple[int, ...]], reader: str) -> str:
    """Numbers and vectors are often saved beside an image."""
    names = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) >= 2]
    if not names:
        raise Refused(f"none of its variables is an image. Look into it with {reader}")
    if len(names) > 1:
        raise Refused(
            f"it holds {len(names)} images ({', '.join(map(repr, names[:8]))}). "
            f"Pass one as an array: {reader}[{names[0]!r}]"
        )
    return names[0]
