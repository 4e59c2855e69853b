"""Linear osmosis: diffusion with a drift."""

import math

import numpy as np

from .. import checks as check
from ..checks import Array
from ..echoes import Echoes, Recipe
from ..parameters import Filter, Parameter
from ..solver.factor import Factor
from ..solver.stencil import CENTRE, EAST, OPPOSITE, SOUTH, Stencil, ends
from .evolution import Steps, equal_steps, evolve_linear, step_sizes


def drift_field(guidance: Array, cut: Array | None = None) -> Array:
    """The drift under which `guidance` is a steady state of `osmosis`.

    Parameters
    ----------
    guidance : array_like
        A grey image with values above 0.
    cut : array_like, optional
        A boolean image. The drift to and from these pixels is set to zero. Cutting along the
        boundary of a shadow removes the shadow.

    Returns
    -------
    ndarray
        ``(height, width, 2)``: the drift from each pixel to its right neighbour, and to the one
        below. It is 2(vⱼ − vᵢ)/(vⱼ + vᵢ), and zero where there is no such neighbour.
    """
    v = check.image("guidance", guidance)
    if v.min() <= 0:
        raise ValueError(
            f"guidance must be above 0 everywhere; its minimum is {v.min():g}. "
            f"Add an offset, such as {1 - v.min():g}, to it and to f."
        )
    kept = ~check.mask("cut", cut, v.shape) if cut is not None else np.ones(v.shape, bool)
    drift = np.zeros((*v.shape, 2))
    for component, direction in enumerate((EAST, SOUTH)):
        i, j = ends(direction)
        drift[(*i, component)] = 2 * (v[j] - v[i]) / (v[j] + v[i]) * (kept[i] & kept[j])
    return drift


def osmosis(
    f: Array,
    guidance: Array | None = None,
    *,
    drift: Array | None = None,
    t: float = 250,
    steps: Steps = None,
    scheme: str = "semi-implicit",
) -> Echoes:
    """Osmosis, which keeps the mean of `f` and takes on the structure of a guidance image.

    Parameters
    ----------
    f : array_like
        A grey image.
    guidance : array_like, optional
        A grey image of the same shape, with values above 0.
    drift : array_like, optional
        In place of `guidance`: any field laid out as in `drift_field`, with entries strictly
        between −2 and 2.
    t : float
        The stopping time; ``math.inf`` gives the steady state.
    steps, scheme
        As for `homogeneous_diffusion`. The limit on explicit steps depends on the drift.

    Notes
    -----
    ∂u/∂t = div(∇u − d u). The columns of S sum to 1. In the steady state S has rank 1, and
    a guidance image v gives the result (mean f / mean v)·v.
    """
    f = check.image("f", f)
    if (guidance is None) == (drift is None):
        raise ValueError("osmosis needs either guidance or drift, and not both.")
    if guidance is not None:
        guidance = check.image("guidance", guidance)
        if guidance.shape != f.shape:
            raise ValueError(f"guidance must have the shape of f, {f.shape}; got {guidance.shape}.")
        given, matrix = {"guidance": guidance}, _matrix("guidance", drift_field(guidance))
    else:
        drift = check.real_array("drift", drift).astype(np.float64)
        if drift.shape != (*f.shape, 2):
            raise ValueError(f"drift must have the shape {(*f.shape, 2)}; got {drift.shape}.")
        check.finite("drift", drift)
        given, matrix = {"drift": drift}, _matrix("drift", drift)
    recipe = Recipe(osmosis, {"f": f, **given, "t": t, "steps": steps, "scheme": scheme})

    limit = 1 / max(1.0, -matrix.weights[CENTRE].min())
    steady = isinstance(t, float | np.floating) and t == math.inf
    sizes = step_sizes(0 if steady else t, None if steady else steps, scheme, equal_steps, limit)
    if not steady:
        chain, u = evolve_linear(f, matrix, sizes, scheme)
        return Echoes(f, chain, result=u, recipe=recipe)

    w = _steady_state(matrix) if guidance is None else guidance.reshape(-1, 1) / guidance.sum()

    def apply(block: Array, transpose: bool) -> Array:  # S = w 1ᵀ
        left, right = (np.ones_like(w), w) if transpose else (w, np.ones_like(w))
        return left.astype(block.dtype) * (right.T @ block).astype(block.dtype)

    return Echoes(f, apply, recipe=recipe)


def _matrix(name: str, drift: Array) -> Stencil:
    weights = np.zeros((5, *drift.shape[:2]))
    for component, direction in enumerate((EAST, SOUTH)):
        i, j = ends(direction)
        d = drift[(*i, component)]
        if (strongest := np.abs(d).max(initial=0)) >= 2:
            raise ValueError(
                f"{name} gives a drift of {strongest:g}, too strong for the scheme: it must stay "
                "strictly between −2 and 2. Scale the drift down, or add an offset to the guidance."
            )
        weights[direction][i] = 1 - d / 2
        weights[OPPOSITE[direction]][j] = 1 + d / 2
        weights[CENTRE][i] -= 1 + d / 2
        weights[CENTRE][j] -= 1 - d / 2
    return Stencil(weights[:, None, None], symmetric=False)


def _steady_state(matrix: Stencil) -> Array:
    """The w with A w = 0 and sum 1, by very long implicit steps, which cannot overflow."""
    # No refinement: sums of positive terms are accurate as they are, and a residual this close to
    # a singular matrix is only noise.
    step = Factor(matrix.identity_plus(-1e10))
    w = np.full((matrix.size, 1), 1 / matrix.size)
    for _ in range(100):
        w, previous = step.solve(w), w
        w /= w.sum()
        if np.abs(w - previous).max() <= 3e-6 * w.max():  # the factor is in float32
            return w
    raise ValueError(
        "drift traps the grey values in separate basins, so t = inf is out of reach. "
        "Use a finite t or a weaker drift."
    )


_TIME = Parameter("t", "t time", 250.0, 0.1, 1e6, log=True, length=2)
_STEADY = Parameter("steady", "Steady state (t = ∞)", False)


def _until(f: Array, steady: bool, t: float = math.inf, **field: Array) -> Echoes:
    return osmosis(f, t=math.inf if steady else t, **field)  # type: ignore[arg-type]


FILTERS = (
    Filter(
        "osmosis",
        "Osmosis",
        _until,
        (_STEADY, _TIME.only(steady=(False,))),
        inputs=("guidance",),
        positive=True,
    ),
    Filter(
        "shadow-removal",
        "Osmosis: shadow removal",
        _until,
        (_STEADY, _TIME.but(default=1e5).only(steady=(False,))),
        inputs=("drift",),
        positive=True,
    ),
)
