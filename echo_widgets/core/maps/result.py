"""`echo_maps`: what the echoes of all pixels are like, without computing each."""

from functools import cached_property

import numpy as np

from .. import checks as check
from ..checks import Array
from ..echoes import Echoes, frozen
from .moments import Moments
from .plane import Plane
from .weights import Weights, weights


class EchoMaps:
    """Maps of all echoes of one side. `echo_maps` returns it, and lists the attributes."""

    def __init__(self, plane: Plane) -> None:
        self.side, self.component = plane.side, plane.component
        self._plane, self._moments = plane, Moments(plane)

    @cached_property
    def total(self) -> Array:
        return frozen(self._moments.total)

    @cached_property
    def shift(self) -> Array:
        return frozen(self._moments.shift())

    @cached_property
    def covariance(self) -> Array:
        return frozen(self._moments.covariance())

    @cached_property
    def _weights(self) -> Weights:
        return weights(self._plane)

    @property
    def self_weight(self) -> Array:
        return frozen(self._weights.diagonal.reshape(self._plane.grid))

    @property
    def noise_gain(self) -> Array:
        return frozen(self._weights.norms.reshape(self._plane.grid))

    @cached_property
    def pixels_averaged(self) -> Array:
        return frozen(np.square(self.total / np.where(self.noise_gain, self.noise_gain, np.nan)))

    @property
    def degrees_of_freedom(self) -> float:
        return float(self.self_weight.sum())

    @property
    def self_weight_error(self) -> float:
        return self._weights.diagonal_error

    @property
    def noise_gain_error(self) -> float:
        return self._weights.norm_error

    def __repr__(self) -> str:
        return f"<Maps of the {self.side} echoes of {self._plane.echoes!r}>"


def echo_maps(S: Echoes, side: str = "drain", component: int = 0) -> EchoMaps:
    """Where a filter smooths, how far, in which direction, and how much noise it leaves.

    Parameters
    ----------
    S : Echoes
    side : {"drain", "source"}
    component : int
        Of a flow or a colour osmosis. The maps describe its echoes within its own plane.

    Returns
    -------
    EchoMaps
        Each of these attributes is computed when it is first read, and is read-only.

        total : (height, width)
            The sum of the pixel's echo.
        shift : (height, width, 2)
            The echo's centre less its pixel, x first. NaN where `total` is zero.
        covariance : (height, width, 2, 2)
            About that centre, divided by `total`, x first. NaN where `total` is zero.
        self_weight, noise_gain : (height, width)
            The echo's entry at its own pixel, and its 2-norm.
        pixels_averaged : (height, width)
            (total / noise_gain)²: n for the mean of n pixels. NaN where the echo is zero.
        degrees_of_freedom : float
            The sum of `self_weight`, which is the trace of S.
        self_weight_error, noise_gain_error : float
            The estimated RMS of the pixels' relative errors; 0 if the map is exact.

    Notes
    -----
    The first three are exact: they follow from the products of S with 1, x, y, x², xy and y². The
    others are probed with up to some thousand products, aiming at an error below 5 %.
    """
    if not isinstance(S, Echoes):
        raise TypeError(
            f"S must be an Echoes, as the filters return; got {type(S).__name__}. "
            "Wrap a matrix with from_matrix."
        )
    side = check.choice("side", side, ("drain", "source"))
    component = check.integer("component", component, least=0, most=S.components - 1)
    return EchoMaps(Plane(S, side, component))
