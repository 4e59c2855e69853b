"""Diffusivities g(s², λ)."""

from collections.abc import Callable

import numpy as np

from .. import checks as check
from ..checks import Array

Diffusivity = Callable[[Array, float], Array]

# Functions of r = s²/λ². Weickert's constant puts the peak of the flux s·g at s = λ.
NAMED: dict[str, Callable[[Array], Array]] = {
    "perona-malik": lambda r: 1 / (1 + r),
    "charbonnier": lambda r: 1 / np.sqrt(1 + r),
    "weickert": lambda r: -np.expm1(-3.31488 / np.square(np.square(r))),
    "exponential": lambda r: np.exp(-r / 2),
}


def bind(diffusivity: str | Diffusivity, lam: float) -> Callable[[Array], Array]:
    """g as a function of s² alone. What a user's function returns is checked on every call."""
    lam = check.number("lam", lam, above=0)
    if not callable(diffusivity):
        try:
            named = NAMED[check.choice("diffusivity", diffusivity, NAMED)]
        except ValueError as error:
            raise ValueError(f"{error} A function g(s2, lam) is allowed too.") from None

        def g(s2: Array) -> Array:
            with np.errstate(divide="ignore", over="ignore", under="ignore"):
                return named(s2 / lam / lam)

        return g

    def checked(s2: Array) -> Array:
        values = check.real_array("diffusivity(s2, lam)", diffusivity(s2, lam))
        if values.shape not in ((), s2.shape):
            raise ValueError(
                f"diffusivity(s2, lam) must return the shape of s2, {s2.shape}; got {values.shape}."
            )
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                "diffusivity(s2, lam) must return finite values of at least 0, also at s2 = 0; "
                f"got values from {values.min():g} to {values.max():g}."
            )
        return np.broadcast_to(values, s2.shape).astype(np.float64)

    return checked
