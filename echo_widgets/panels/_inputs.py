"""The images that a filter takes, as nodes, and the controls that choose them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.filters.osmosis import drift_field
from ..core.parameters import Parameter
from ..images import Loaded, fit, masks, resize, samples
from ..images.developing import to_grey
from ._sources import Source
from ._values import Node, Values


@dataclass(frozen=True, eq=False)
class Slot(Parameter):
    """A parameter that holds an image. Nodes see it as a `Source`, or None."""


SIZE = Parameter("size", "Size", 512, options={n: f"≤ {n} px" for n in (64, 128, 256, 512, 1024)})
COLOUR = Parameter("colour", "Colour", True)
PAGE = Parameter("page", "Page", 0, 0, 0)
LOADING = ("image", "size", "colour", "page", "crop")

MASK_KIND = Parameter(
    "mask_kind",
    "Mask",
    "random",
    options={"random": "Random", "regular": "Regular", "laplacian": "Laplacian, dithered"},
)
DENSITY = Parameter("density", "d density", 0.05, 0.001, 0.5, log=True).only(
    mask_kind=("random", "regular", "laplacian")
)

# The controls for each further input that a filter can ask for.
CONTROLS: dict[str, tuple[Parameter, ...]] = {
    "mask": (MASK_KIND, DENSITY, Slot("mask", "Mask", None)),
    "guidance": (Slot("guidance", "Guidance", "camera"),),
    "drift": (Slot("cut", "Cut line", None),),
    "f2": (Slot("f2", "Frame 2", None),),
}
SHARED = tuple(parameter for controls in CONTROLS.values() for parameter in controls)


def load_options(v: Any) -> dict[str, Any]:
    return {"colour": v["colour"], "page": v["page"], "max_side": v["size"], "crop": v["crop"]}


def reduced_grid(grid: tuple[int, ...], reduction: int) -> tuple[int, int]:
    return -(-grid[0] // reduction), -(-grid[1] // reduction)


def _reduce(image: Array, reduction: int) -> Array:
    return image if reduction == 1 else resize(image, reduced_grid(image.shape, reduction))


def reduce_mask(mask: Array, reduction: int) -> Array:
    return mask if reduction == 1 else _reduce(mask.astype(float), reduction) > 0


def grey(image: Array) -> Array:
    return image if image.ndim == 2 else to_grey(image)


def beside(name: str, source: Source, main: Loaded, v: Any) -> Array:
    """A further image, cropped and reduced like the main one."""
    grid = main.pixels.shape[:2]
    options = {"colour": False, "max_side": v["size"]}
    loaded = source.load(**options)
    if loaded.full_shape == main.full_shape and (v["crop"] or loaded.full_shape != grid):
        loaded = source.load(**options, crop=v["crop"])
    if loaded.full_shape in (main.full_shape, grid):  # the second if it was drawn in the panel
        # Frames that were stretched one by one would differ in brightness, which reads as motion.
        return loaded.scaled_like(main) if name == "f2" else loaded.pixels
    if name == "guidance":
        return fit(loaded.pixels, grid)
    (height, width), (own_height, own_width) = main.full_shape, loaded.full_shape
    raise ValueError(
        f"{name} must have the image's size, {width}×{height}; {source.name} has "
        f"{own_width}×{own_height}. Choose the image first, and then a {name} that fits it."
    )


def _known(v: Values, designed: Callable[[tuple[int, int]], Array] | None) -> Array:
    grid = v.loaded.pixels.shape[:2]
    if v.mask is not None:
        return beside("mask", v.mask, v.loaded, v) > 0
    if v.mask_kind == "laplacian":
        return masks.laplacian(v.loaded.pixels, v.density)
    if v.mask_kind == "designed" and designed is not None:
        return designed(grid)
    return (masks.random if v.mask_kind == "random" else masks.regular)(grid, v.density)


def _line(v: Values) -> Array:
    grid = v.loaded.pixels.shape[:2]
    if v.cut is not None:
        return beside("cut", v.cut, v.loaded, v) > 0
    if v.image.sample == "shadow":
        return beside("cut", Source.of(samples.shadow()[1]), v.loaded, v) > 0
    return np.zeros(grid, bool)


def frames(v: Values) -> tuple[Array, Array, Array | None]:
    """The two frames, and the true flow if the motion is made up here."""
    if v.f2 is not None:
        return v.grey, _reduce(beside("f2", v.f2, v.loaded, v), v.reduction), None
    return samples.moving_layers(v.grey)


def _offset(*images: Array) -> float:
    """What makes these images at least 1."""
    return max(0.0, float(np.ceil(1 - min(image.min() for image in images))))


def nodes(designed_mask: Callable[[tuple[int, int]], Array] | None) -> dict[str, Node]:
    return {
        "loaded": lambda v: v.image.load(**load_options(v)),
        "f": lambda v: _reduce(v.loaded.pixels, v.reduction),
        "grey": lambda v: grey(v.f),
        "full_mask": lambda v: _known(v, designed_mask),
        "known": lambda v: reduce_mask(v.full_mask, v.reduction),
        "full_cut": _line,
        "line": lambda v: reduce_mask(v.full_cut, v.reduction),
        "guide": lambda v: _reduce(beside("guidance", v.guidance, v.loaded, v), v.reduction),
        "frames": frames,
    }


def arguments(
    v: Values, inputs: tuple[str, ...], colour: bool, positive: bool
) -> tuple[Array, dict[str, Array], list[str]]:
    """A filter's image, its further inputs, and notes on what was done to them."""
    f = v.f if colour else v.grey
    notes = ["This filter takes the image in grey."] if f.ndim < v.f.ndim else []
    more = {}
    if "mask" in inputs:
        more["mask"] = v.known
    if "guidance" in inputs:
        more["guidance"] = v.guide
    if "f2" in inputs:
        f, more["f2"], truth = v.frames
        if truth is not None:
            notes.append(
                "The motion is made up: a disc over the image. Upload frame 2 for your own."
            )
    if positive and (offset := _offset(f, *more.values())):
        f, more = f + offset, {name: image + offset for name, image in more.items()}
        notes.append(f"An offset of {offset:g} is added to the grey values, to make them positive.")
    if "drift" in inputs:
        more["drift"] = drift_field(f, v.line)
        if not v.line.any():
            notes.append("Choose the tool “Draw cut”, and trace the boundary of a shadow.")
    return f, more, notes
