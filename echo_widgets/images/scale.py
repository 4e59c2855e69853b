"""The rules that bring any image to grey values from 0 to 255."""

from dataclasses import dataclass

import numpy as np

from .raster import Raster, Refused, strips

Levels = tuple[float, float]

_SAMPLE_PIXELS = 250_000


@dataclass(frozen=True)
class Scale:
    """The linear map that takes `black` to 0 and `white` to 255. A window `cuts` off the rest."""

    black: float = 0.0
    white: float = 255.0
    note: str = ""
    cuts: bool = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.cuts:
            values = values.clip(self.black, self.white)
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


@dataclass(frozen=True)
class Spread:
    """The range of the values that count, and an even sample of them."""

    low: float
    high: float
    some: np.ndarray

    @classmethod
    def of(
        cls, samples: np.ndarray, usable: np.ndarray | None, within: Levels | None = None
    ) -> "Spread":
        height, width = samples.shape[:2]
        count = height * width if usable is None else int(np.count_nonzero(usable))
        if count == 0:
            raise Refused("image must have a value, but every one is NaN, infinite or missing")
        low, high, some = np.inf, -np.inf, []
        for rows in strips(height, width):
            part = samples[rows] if usable is None else samples[rows][usable[rows]]
            part = part.reshape(-1, samples.shape[2])
            if within is not None:
                part = part.astype(np.float64)
                part = part[(part >= within[0]) & (part <= within[1])]
            if part.size:
                low, high = min(low, float(part.min())), max(high, float(part.max()))
                some.append(part[:: (count // _SAMPLE_PIXELS) | 1].astype(np.float64).ravel())
        return cls(low, high, np.concatenate(some))

    def looks_like(self, top: float) -> bool:
        """Whether this is a visible picture on the scale 0 to `top`, perhaps with added noise."""
        if self.high < top / 32:
            return False
        if self.low >= 0 and self.high <= top:
            return True
        if self.low < -0.75 * self.high or self.high > 2 * top:
            return False
        far_out = (self.some < -top / 4) | (self.some > 1.25 * top)
        return bool(0 <= self.some.mean() <= top and far_out.mean() <= 0.02)


def whole_range(raster: Raster, spread: Spread) -> Scale:
    """The scale that cuts nothing off."""
    low, high, white = spread.low, spread.high, raster.white
    if white == 255 or (white == 65535 and raster.in_memory and spread.looks_like(255)):
        return Scale()
    if white is not None:
        if white < 255 or high - low > white / 4 or low == high:
            return Scale(0, white, f"The range 0 to {white} was scaled to 0 to 255.")
    elif spread.looks_like(255):
        return Scale()
    elif spread.looks_like(1):
        return Scale(0, 1, "Values on a scale of 0 to 1 were multiplied by 255.")
    elif low == high:
        if 0 <= low <= 255:
            return Scale()
        return Scale(low, high, f"The constant value {low:.6g} was set to mid-grey.")
    return Scale(low, high, f"Values from {low:.6g} to {high:.6g} were stretched to 0 to 255.")


def window(levels: Levels, spread: Spread, whose: str = "The window") -> Scale:
    black, white = levels
    note = f"{whose} from {black:.6g} to {white:.6g} was scaled to 0 to 255."
    if spread.low < black or spread.high > white:
        note += f" It cuts values off: they run from {spread.low:.6g} to {spread.high:.6g}."
    return Scale(black, white, note, cuts=True)


def best_view(raster: Raster, spread: Spread, usable: np.ndarray | None) -> Scale:
    """The file's own window; else `whole_range`, unless a few far values would flatten the rest."""
    if raster.window is not None:
        black, white = raster.window
        inside = spread.some[(spread.some > black) & (spread.some < white)]
        # Files carry stale windows too, which show nothing or next to no contrast.
        if inside.size >= 0.05 * spread.some.size and np.ptp(inside) >= (white - black) / 4:
            return window(raster.window, spread, "The file's window")
    plain = whole_range(raster, spread)
    # Saturated and dead pixels, and marks such as −9999, may be many, but they have one value.
    inner = spread.some[(spread.some > spread.low) & (spread.some < spread.high)]
    if (raster.white or 256) <= 255 or inner.size < max(50, spread.some.size / 2):
        return plain
    low, high = map(float, np.quantile(inner, [0.005, 0.995], method="nearest"))
    if low == high:
        return plain
    bulk = Spread.of(raster.samples, usable, (low - (high - low), high + (high - low)))
    # On a usual scale, a small bright object on a quiet ground is a picture like any other.
    usual = (plain.black, plain.white) in ((0, 255), (0, 1))
    if bulk.high - bulk.low >= (plain.white / 2 - plain.black / 2) / (16 if usual else 1.5):
        return plain
    fitted = whole_range(raster, bulk)
    if (fitted.black, fitted.white) == (plain.black, plain.white):
        return plain
    return window((fitted.black, fitted.white), spread)
