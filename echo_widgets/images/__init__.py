"""Reading image files, sample images and inpainting masks."""

from . import masks, samples
from .files import Loaded, from_array, load_image, read
from .resampling import fit, resize

__all__ = ["Loaded", "fit", "from_array", "load_image", "masks", "read", "resize", "samples"]
