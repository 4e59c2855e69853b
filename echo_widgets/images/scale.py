"""The rule that brings any image to grey values from 0 to 255."""

from dataclasses import dataclass

import numpy as np

from .raster import Refused, strips


@dataclass(frozen=True)
class Scale:
    """The linear map that takes `black` to 0 and `white` to 255."""

    black: float = 0.0
    white: float = 255.0
    note: str = ""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if (self.black, self.white) == (0, 255):
            return values
        # Multiplying before dividing keeps 16-bit multiples of 257 exact; the power of two
        # keeps that product finite for the largest floats.
        unit = 2.0**-16 if max(-self.black, self.white) > 1e300 else 1.0
        black, white = self.black * unit, self.white * unit
        if black == white:
            return np.full_like(values, 127.5)
        scaled = (values * unit - black) * 255 / (white - black)
        return np.where(values == self.white, 255.0, scaled)


def finite_range(samples: np.ndarray) -> tuple[float, float, int]:
    """The smallest and largest finite value, and how many values are not finite."""
    low, high = float(samples.min()), float(samples.max())
    if np.isfinite(low) and np.isfinite(high):
        return low, high, 0
    low, high, missing = np.inf, -np.inf, 0
    for rows in strips(*samples.shape[:2]):
        finite = samples[rows][np.isfinite(samples[rows])]
        missing += samples[rows].size - finite.size
        low = min(low, float(finite.min(initial=np.inf)))
        high = max(high, float(finite.max(initial=-np.inf)))
    if missing == samples.size:
        raise Refused("every value is NaN or infinite")
    return low, high, missing


def choose_scale(samples: np.ndarray, low: float, high: float, white: float | None) -> Scale:
    """Apply the rule to samples from `low` to `high`, in a format whose top value is `white`."""
    if white == 255:
        return Scale()
    if white is not None:
        if white < 255 or high - low > white / 4 or low == high:
            return Scale(0, white, f"The range 0 to {white} was scaled to 0 to 255.")
    elif looks_like(255, samples, low, high):
        return Scale()
    elif looks_like(1, samples, low, high):
        return Scale(0, 1, "Values on a scale of 0 to 1 were multiplied by 255.")
    elif low == high:
        if 0 <= low <= 255:
            return Scale()
        return Scale(low, high, f"The constant value {low:.6g} was set to mid-grey.")
    return Scale(low, high, f"Values from {low:.6g} to {high:.6g} were stretched to 0 to 255.")


def looks_like(top: float, samples: np.ndarray, low: float, high: float) -> bool:
    """Whether this is a visible picture on the scale 0 to `top`, perhaps with added noise."""
    if high < top / 32:
        return False
    if low >= 0 and high <= top:
        return True
    if low < -0.75 * high or high > 2 * top:
        return False
    step = max(1, int((samples.size / 1e6) ** 0.5))
    some = samples[::step, ::step].astype(np.float64)
    some = some[np.isfinite(some)]
    far_out = (some < -top / 4) | (some > 1.25 * top)
    return some.size > 0 and bool(0 <= some.mean() <= top and far_out.mean() <= 0.02)
