"""Reading image files, sample images and inpainting masks."""

from . import masks, samples
from .developing import to_grey
from .files import Loaded, from_array, load_image, read
from .flo import flo_bytes, save_flow
from .resampling import fit, resize

__all__ = [
    "Loaded",
    "fit",
    "flo_bytes",
    "from_array",
    "load_image",
    "masks",
    "read",
    "resize",
    "samples",
    "save_flow",
    "to_grey",
]
