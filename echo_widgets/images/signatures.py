"""How a file's first bytes tell its format, and what to do with those that are not read."""

import io
import re
from typing import NamedTuple

HEAD = 352  # NIfTI's mark comes last


class Format(NamedTuple):
    signature: bytes
    decoder: str = "pillow_formats.decode_pillow"


# The first that fits decides. A DICOM's preamble may be a TIFF header.
READ = {
    "DICOM": Format(
        rb".{128}DICM|[\x02\x08]\0[\0-\x20]\0(?:[A-Z]{2}|.\0\0\0)", "dicom.decode_dicom"
    ),
    "PNG": Format(rb"\x89PNG"),
    "JPEG": Format(rb"\xff\xd8\xff"),
    "TIFF": Format(rb"II[*+]\x00|MM\x00[*+]", "tiff.decode_tiff"),
    "PGM/PPM/PBM/PFM": Format(
        rb"(?:\xef\xbb\xbf)?P[1-6fF][\s#]|(?:\xff\xfe|\xfe\xff\0)P\0[1-3]", "netpbm.decode_netpbm"
    ),
    "BMP": Format(rb"BM.{13}\x00\x00\x00"),
    "GIF": Format(rb"GIF8[79]a"),
    "WebP": Format(rb"RIFF....WEBP"),
    "AVIF": Format(rb"....ftyp(?:....){0,8}avi[fs]"),
    "NIfTI": Format(rb".{344}n\+1\0|....n\+2\0", "nifti.decode_nifti"),
    ".npy": Format(rb"\x93NUMPY", "arrays.decode_npy"),
    ".npz": Format(rb"PK\x03\x04", "variables.decode_npz"),
    ".mat": Format(  # version 4 has no mark, and begins with the head of its first variable
        rb"MATLAB 5\.0|[\0\n\x14\x1e(2]\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]\w*\0",
        "variables.decode_mat",
    ),
}

_LEFT_TO_PILLOW = ("DDS", "PCX", "QOI", "SGI", "SUN", "TGA", "XBM")
_EXPORT = "Export it as PNG or TIFF"
_UNREAD = {
    rb"PIEH": "a Middlebury flow field (.flo), not an image. Optic flow takes the two frames",
    rb"....ftyp(?:hei|hev|mif1|msf1)": f"a HEIC photo. {_EXPORT}",
    rb"....ftypcrx|FUJIFILMCCD|IIRO|IIU\0": f"a camera's raw file. {_EXPORT}",
    rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3": "a video. Export a frame as PNG",
    rb"\0\0\0\x0cjP  |\xffO\xffQ": "JPEG 2000. Pass the array imagecodecs.imread(path)",
    rb"\0\0\0\x0cJXL |\xff\x0a": "JPEG XL. Pass the array imagecodecs.imread(path)",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file. Save it with -v7, or pass h5py.File(path)[name][:].T",
    rb"\x89HDF": "HDF5 or NetCDF. Read it with h5py or xarray, and pass the array",
    rb"CDF[\x01\x02\x05]": "NetCDF. Pass xarray.open_dataset(path)[name]",
    rb"SIMPLE  =": "FITS. Pass the array astropy.io.fits.getdata(path)",
    rb"NRRD|ObjectType *=": "NRRD or MetaImage. Save it as NIfTI, or read it with SimpleITK",
    rb"\x5c\x01\0\0|\0\0\x01\x5c": "the header of an Analyze or NIfTI pair. Save it as one .nii",
    rb".{208}MAP ": "an MRC map. Pass the array mrcfile.read(path)",
    rb"ZISRAW|\xda\xce\xbe\x0a|\x70\0\0\0....\x2a": "CZI, ND2 or LIF. Save it as TIFF in Fiji",
    rb"v/1\x01|#\?R(?:ADIANCE|GBE)": "OpenEXR or Radiance HDR. Export it as a float TIFF",
    rb"8BPS|gimp xcf": f"a Photoshop or GIMP document. {_EXPORT}",
    rb"%PDF|%!PS": f"a PDF or PostScript document. {_EXPORT}",
    rb"\0\0[\1\2]\0[\1-\x20]\0": "an icon or a cursor. Pass PIL.Image.open(path)",
    rb"P7\s": f"a PAM file. {_EXPORT}",
    rb"(?i).{0,300}<svg": f"an SVG drawing. {_EXPORT}",
    rb"(?i)\s*<(?:!doctype )?html": "a web page. Download the image itself",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the image with git lfs pull",
    rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!": "a gzip file or another archive. Unpack it first",
    rb"\x80[\x02-\x05]": "a pickle. Load it yourself if you trust it, and pass the array",
    rb"(?:\xef\xbb\xbf)?[-+.,;\deE\s]+\Z": "a table of numbers. Pass the array np.loadtxt(path)",
}


def identify(start: bytes) -> str | None:
    return next((kind for kind in READ if re.match(READ[kind].signature, start, re.S)), None)


def why_not(start: bytes) -> str:
    for signature, what in _UNREAD.items():
        if re.match(signature, start, re.S):
            return f"it is {what}"
    if kind := _known_to_pillow(start):
        return f"it is a file of the format {kind}. Pass PIL.Image.open(path)"
    first, *others = READ
    return f"it is not a {', '.join(others)} or {first} file. {_EXPORT}" if start else "it is empty"


def _known_to_pillow(start: bytes) -> str | None:
    from PIL import Image

    try:
        return Image.open(io.BytesIO(start), formats=_LEFT_TO_PILLOW).format
    except (OSError, ValueError, NotImplementedError, Image.DecompressionBombError):
        return None
