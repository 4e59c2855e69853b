"""Variational optic flow, as a filter of the normal flow."""

import numpy as np

from .. import budget
from .. import checks as check
from ..checks import Array
from ..echoes import Echoes, Recipe
from ..parameters import Filter, Parameter
from ..solver.chain import Chain, Solve
from ..solver.stencil import CENTRE, Stencil
from . import discretisations

_MODELS = {"horn-schunck": "Horn–Schunck", "nagel-enkelmann": "Nagel–Enkelmann"}
_STENCIL_ALPHA = 0.4


def normal_flow(f1: Array, f2: Array, *, epsilon: float = 0.01) -> Array:
    """The part of the motion along the gradient: all that a pixel can tell by itself.

    Returns
    -------
    ndarray
        −f_t ∇f / (|∇f|² + ε²), of the shape ``(height, width, 2)``, horizontal first.
    """
    gradient, change = _derivatives(*_frames(f1, f2))
    return -change * gradient / _confidence(gradient, epsilon)


def optic_flow(
    f1: Array,
    f2: Array,
    alpha: float = 10,
    *,
    model: str = "horn-schunck",
    lam: float = 0.5,
    epsilon: float = 0.01,
) -> Echoes:
    """The motion from one frame to the next, for displacements up to about a pixel.

    Parameters
    ----------
    f1, f2 : array_like
        Grey frames of the same shape.
    alpha : float
        The weight of smoothness, in squared grey values.
    model : {"horn-schunck", "nagel-enkelmann"}
        The second smooths along the edges of `f1`, and hardly across them.
    lam : float
        Nagel–Enkelmann's contrast, in grey values per pixel.
    epsilon : float
        Keeps the normal flow finite. It changes S, but not the flow.

    Returns
    -------
    Echoes
        2N×2N. Its `image` is the normal flow, and its `result` the flow: ``(height, width, 2)``,
        horizontal first. An echo has that shape too, and `component` picks the impulse.

    Notes
    -----
    The flow w solves B w = −f_t ∇f, with B = ∇f ∇fᵀ − α div(D ∇·). So w = S wₙ for the normal
    flow wₙ and S = B⁻¹ diag(|∇f|² + ε²).
    """
    f1, f2 = _frames(f1, f2)
    alpha = check.number("alpha", alpha, above=0)
    lam = check.number("lam", lam, above=0)
    check.choice("model", model, _MODELS)
    gradient, change = _derivatives(f1, f2)
    confidence = _confidence(gradient, epsilon)
    _require_structure(gradient, alpha)

    def matrix() -> Stencil:
        if model == "horn-schunck":
            smoothness = discretisations.homogeneous(f1.shape)
        else:
            j11, j12, j22 = discretisations.structure_tensor(f1[None])
            norm = j11 + j22 + 2 * lam**2
            tensor = (j22 + lam**2) / norm, -j12 / norm, (j11 + lam**2) / norm
            smoothness = discretisations.anisotropic(*tensor, _STENCIL_ALPHA)
        weights = -alpha * smoothness.weights * np.eye(2)[:, :, None, None]
        weights[CENTRE] += np.einsum("yxc,yxd->cdyx", gradient, gradient)
        return Stencil(weights, symmetric=True)

    step = Solve(matrix)
    flow = step.advance((-change * gradient).reshape(-1, 1), budget.now())
    inverse = Chain([step], step.plan)
    diagonal = np.repeat(confidence, 2).reshape(-1, 1)

    def apply(block: Array, transpose: bool) -> Array:
        scale = diagonal.astype(block.dtype)
        return scale * inverse(block, True) if transpose else inverse(scale * block, False)

    arguments = {"alpha": alpha, "model": model, "lam": lam, "epsilon": epsilon}
    recipe = Recipe(optic_flow, {"f1": f1, "f2": f2, **arguments})
    return Echoes(-change * gradient / confidence, apply, result=flow, components=2, recipe=recipe)


def _frames(f1: Array, f2: Array) -> tuple[Array, Array]:
    f1, f2 = check.image("f1", f1), check.image("f2", f2)
    if f1.shape != f2.shape:
        raise ValueError(f"f2 must have the shape of f1, {f1.shape}; got {f2.shape}.")
    return f1, f2


def _derivatives(f1: Array, f2: Array) -> tuple[Array, Array]:
    """∇f and f_t over Horn and Schunck's 2×2×2 cube. Central differences miss sharp edges."""
    mean, change = (np.pad(a, ((0, 1), (0, 1)), mode="edge") for a in ((f1 + f2) / 2, f2 - f1))
    dx, dy = np.diff(mean, axis=1), np.diff(mean, axis=0)
    gradient = np.stack([dx[:-1] + dx[1:], dy[:, :-1] + dy[:, 1:]], axis=-1) / 2
    change = (change[:-1, :-1] + change[:-1, 1:] + change[1:, :-1] + change[1:, 1:]) / 4
    return gradient, change[..., None]


def _confidence(gradient: Array, epsilon: float) -> Array:
    epsilon = check.number("epsilon", epsilon, least=1e-12)
    return np.square(gradient).sum(axis=2, keepdims=True) + epsilon**2


def _require_structure(gradient: Array, alpha: float) -> None:
    """B is singular just when some constant flow is at right angles to every gradient."""
    vectors = gradient.reshape(-1, 2)
    (weak, strong), directions = np.linalg.eigh(vectors.T @ vectors / len(vectors))
    if strong == 0:
        raise ValueError("f1 and f2 have no gradient, so no motion shows. Use frames with texture.")
    if weak <= 1e-12 * strong:
        x, y = np.round(directions[:, 0], 2) + 0.0
        raise ValueError(
            f"f1 and f2 have no gradient in the direction (x, y) = ({x:g}, {y:g}), so motion that "
            "way does not show (the aperture problem). Use frames with corners or texture, or "
            "normal_flow for the part that does show."
        )
    if weak <= 1e-12 * alpha:
        raise ValueError(
            f"alpha = {alpha:g} drowns the frames' gradients in rounding errors; it must be below "
            f"{1e12 * weak:g}. Lower it, or scale the frames to 0 to 255."
        )


FILTERS = (
    Filter(
        "optic-flow",
        "Optic flow",
        optic_flow,
        (
            Parameter("model", "Model", "horn-schunck", options=_MODELS),
            Parameter("alpha", "α smoothness", 300.0, 0.1, 1e5, log=True),
            Parameter("lam", "λ contrast", 0.5, 0.01, 100, log=True).only(
                model=("nagel-enkelmann",)
            ),
        ),
        inputs=("f2",),
        previews=False,
    ),
)
