"""What the views of the open panel show."""

import numpy as np
from matplotlib import colormaps
from numpy.testing import assert_allclose

PLAIN = "lens=False, scale='linear'"  # so that a view holds the whole echo, from 0 to its peak


def seen(lab, index, grid=(256, 256)):
    """A canvas. It has one pixel for each of the image's, which the browser enlarges."""
    lab.settle()
    pixels = lab.pixels(index)
    assert pixels.shape[:2] == grid and (pixels[..., 3] == 255).all()
    canvas = lab.view(index).locator("canvas")
    if canvas.bounding_box()["width"] >= grid[1]:  # crisp squares
        assert canvas.evaluate("e => getComputedStyle(e).imageRendering") == "pixelated"
    return pixels[..., :3].astype(float)


def assert_shows_image(lab, index, image):
    assert_allclose(seen(lab, index, image.shape)[..., 0], image.clip(0, 255), atol=0.51)


def echo_colours(echo, top=None):
    levels = np.rint(255 * echo.clip(0) / (top or echo.max())).astype(int)
    return 255 * colormaps["inferno"](levels)[..., :3]


def assert_shows_echo(lab, index, echo, top=None):
    # One step of the colour map is up to 5 levels of a channel.
    assert_allclose(seen(lab, index, echo.shape), echo_colours(echo, top), atol=6)


def part_on_view(lab, index, grid=(256, 256)):
    """Of a still, as (x, y, width, height), from where the browser has laid it out."""
    stage = lab.stage(index).bounding_box()
    canvas = lab.view(index).locator("canvas").bounding_box()
    across, down = grid[1] / canvas["width"], grid[0] / canvas["height"]
    part = (stage["x"] - canvas["x"]) * across, (stage["y"] - canvas["y"]) * down
    return [round(value) for value in (*part, stage["width"] * across, stage["height"] * down)]
