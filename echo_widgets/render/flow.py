"""The colour code of flow fields: hue is the direction, brightness the speed."""

import numpy as np

from ..core.checks import Array


def flow_colours(flow: Array, top: float) -> Array:
    """RGB from 0 to 1. Right is red, down yellow-green, left cyan, up violet, and rest black."""
    sector = np.arctan2(flow[..., 1], flow[..., 0])[..., None] * (3 / np.pi)
    hue = np.clip(np.abs((sector + np.array([0, 4, 2])) % 6 - 3) - 1, 0, 1)
    return hue * np.clip(np.hypot(flow[..., :1], flow[..., 1:]) / top, 0, 1)


def top_speed(flow: Array) -> float:
    """The speed of full brightness. A normal flow has outliers where the gradient is weak."""
    speed = np.hypot(flow[..., 0], flow[..., 1])
    moving = speed[speed > 1e-6 * speed.max()]
    return float(np.quantile(moving, 0.97)) if moving.size else 1.0


def key(top: float, size: int = 129) -> Array:
    """A flow that holds every vector up to the speed `top`."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    return top * np.stack([x, y], axis=-1) * (np.hypot(x, y) <= 1)[..., None]
