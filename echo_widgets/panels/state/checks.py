"""Whether a value suits a trait. A filter judges ranges, and may allow more than its slider."""

from typing import Any

import numpy as np

from ...core import checks as check
from ...render.content import Grid, Window
from .settings import CROP, CURSOR_NAMES, GREY_WINDOW, REGION, WINDOW, Setting


def checked(setting: Setting[object], value: Any, grid: Grid) -> object:
    """The user's `value` as the trait keeps it."""
    name, default = setting.name, setting.default
    if name in CURSOR_NAMES:
        return check.integer(name, value, least=0, most=grid[name.startswith("x")] - 1)
    if setting in (REGION, WINDOW, CROP, GREY_WINDOW) and value is None:
        return None
    if setting is REGION:
        return check.mask(name, value, grid)
    if setting is WINDOW:
        return _window(value, grid)
    if setting is CROP:  # reading the image judges it
        return tuple(np.asarray(value).tolist()) if np.ndim(value) == 1 else value
    if setting is GREY_WINDOW:
        if np.shape(value) != (2,):
            raise ValueError(f"{name} must be None or (black, white); got {value!r}.")
        black = check.number(f"{name}'s black", value[0])
        return black, check.number(f"{name}'s white", value[1], above=black)
    if setting.options is not None:
        if not any(value == option for option in setting.options):
            options = ", ".join(map(repr, setting.options))
            raise ValueError(f"{name} must be one of {options}; got {value!r}.")
        return value
    if isinstance(default, bool):
        return bool(value)
    if value is None and setting.optional:
        return 0
    if isinstance(default, int):
        return check.integer(name, value, least=min(0, int(setting.low or 0)))
    return check.number(name, value) if isinstance(default, float) else value


def _window(value: Any, grid: Grid) -> Window:
    if np.shape(value) != (4,):
        raise ValueError(f"window must be None or (x, y, width, height); got {value!r}.")
    height, width = grid
    x = check.integer("window's x", value[0], least=0, most=width - 1)
    y = check.integer("window's y", value[1], least=0, most=height - 1)
    across = check.integer("window's width", value[2], least=1, most=width - x)
    return x, y, across, check.integer("window's height", value[3], least=1, most=height - y)
