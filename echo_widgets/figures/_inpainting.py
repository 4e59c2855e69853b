"""Figures 1 and 6 to 9: inpainting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.checks import Array
from ..panels import _tiles as tiles
from ..panels._runs import Run
from ..panels._scene import Scene, Tile
from ..panels._sources import Source

Grid = tuple[int, int]

_MASK = Tile("Known pixels", tiles.masked)


def _eed(**defaults: Any) -> Run:
    return Run("S", "inpainting", fixed={"model": "edge-enhancing"}, **defaults)


def sparse_data() -> Scene:
    return Scene(
        caption="Edge-enhancing diffusion fills the gaps between a few random pixels, and the "
        "edges come back. The coffee cup stands in for the paper's peppers.",
        image="coffee",
        start={"colour": False, "scale": "log"},
        runs=[_eed()],
        rows=[[tiles.image(), _MASK, tiles.result("S", "EED inpainting"), tiles.source("S")]],
    )


def _marked(grid: Grid, points: Any) -> Array:
    mask = np.zeros(grid, bool)
    rows, columns = np.clip(points, 0, np.subtract(grid, 1)).T
    mask[rows, columns] = True
    return mask


def _dipoles(
    caption: str, f: Array, mask: Callable[[Grid], Array], pixel: tuple[float, ...], run: Run
) -> Scene:
    second = tiles.source("S", "Second source echo", cursor=("x2", "y2"))
    return Scene(
        caption=caption,
        image=Source(f, "Drawing"),
        mask=mask,
        pixel=pixel,
        runs=[run],
        rows=[
            [
                _MASK,
                tiles.result("S", "EED inpainting"),
                tiles.source("S", "First source echo"),
                second,
            ]
        ],
    )


def dipole() -> Scene:
    def mask(grid: Grid) -> Array:
        y, x = grid[0] // 2, grid[1] // 2
        return _marked(grid, [(y, x - 1), (y, x)])

    return _dipoles(
        "One black and one white pixel grow into two half-planes, and the echo of each keeps to "
        "its own side. With the stencil weight α near 0.5 they fade to grey, so it is 0.1 here.",
        255.0 * (np.indices((64, 64))[1] >= 32),
        mask,
        (31 / 64, 0.5, 0.5, 0.5),
        _eed(lam=0.01, sigma=0.1, alpha=0.1),
    )


def four_dipoles() -> Scene:
    def mask(grid: Grid) -> Array:
        radius, centre = round(0.3 * min(grid)), np.array(grid) // 2
        directions = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
        return _marked(grid, centre + np.vstack([radius * directions, (radius + 1) * directions]))

    return _dipoles(
        "Eight pixels give a sharp disc. Each echo reaches across the image, and stops at the rim. "
        "The result overshoots its grey range, least with the stencil weight α = 0.49.",
        255.0 * (np.hypot(*(np.indices((63, 63)) - 31)) < 19.5),
        mask,
        (12.5 / 63, 0.5, 11.5 / 63, 0.5),
        _eed(lam=0.01, sigma=1.5, alpha=0.49),
    )


def _three_models(
    isotropic: dict[str, float], eed: dict[str, float], tol: float, **scene: Any
) -> Scene:
    def run(name: str, label: str, model: str, **defaults: Any) -> Run:
        fixed = {"model": model, "method": "kacanov", "tol": tol}
        return Run(name, "inpainting", label, prefix=f"{name}_", fixed=fixed, **defaults)

    runs = [
        run("hd", "Homogeneous", "homogeneous"),
        run("nld", "Isotropic", "nonlinear", **isotropic),
        run("eed", "EED", "edge-enhancing", **eed),
    ]
    return Scene(
        runs=runs,
        rows=[
            [tiles.image(zooms=False), *(tiles.result(r.name, r.label, zooms=False) for r in runs)],
            [_MASK, *(tiles.source(r.name, f"{r.label} echo") for r in runs)],
        ],
        **scene,
    )


def _box(f: Array, left: float, top: float, right: float, bottom: float) -> Array:
    y, x = np.indices(f.shape) / np.reshape(f.shape, (2, 1, 1))
    return (left <= x) & (x < right) & (top <= y) & (y < bottom)


def _staggered(grid: Grid) -> Array:
    """Pixels on alternate sides of the rectangle's edges."""
    height, width = grid
    top, bottom, left, right = 3 * height // 16, 13 * height // 16, width // 4, 3 * width // 4
    points = [(height // 2, width // 2)] * (min(grid) < 16)
    for index, y in enumerate(range(top + 1, bottom, 3)):
        points += [(y, x - index % 2) for x in (left, right)]
    for index, x in enumerate(range(left + 1, right, 3)):
        points += [(y - index % 2, x) for y in (top, bottom)]
    return _marked(grid, points)


def rectangle() -> Scene:
    return _three_models(
        {"lam": 0.1, "sigma": 0},
        {"lam": 0.1, "sigma": 0.5},
        tol=1e-4,
        caption="The known pixels lie on alternate sides of the edges. The echoes of the green "
        "ones are summed: EED carries their values along the edge, and leaks least across it. "
        "Choose a “Sum” tool to pick others. Image and mask are our own drawing.",
        image="rectangle",
        mask=_staggered,
        region=lambda f: _box(f, 0.2, 0.2, 0.25, 0.8),
        start={"joint": True},
    )


def photograph() -> Scene:
    return _three_models(
        {"lam": 0.4, "sigma": 0},
        {"lam": 0.3, "sigma": 1},
        tol=1e-3,  # so few pixels leave a few edges free to wander
        caption="The same on a photograph with 1.5 % of its pixels, placed where the Laplacian is "
        "large. The lower row shows the yellow frame, and sums the dark side of the edge. The "
        "coffee cup stands in for the paper's svalbard.",
        image="coffee",
        zoom=(0.15, 0.3, 0.3),
        region=lambda f: _box(f, 0.06, 0.21, 0.22, 0.36) & (f < f.mean()),
        start={"joint": True, "colour": False, "mask_kind": "laplacian", "density": 0.015},
    )
