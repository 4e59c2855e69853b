"""Every filter beside its dense matrix. A new filter joins the shared suite with an entry here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dense
import numpy as np
import scipy.sparse
from scipy.ndimage import convolve

import echo_widgets as ew


@dataclass(frozen=True)
class Case:
    build: Callable  # image → Echoes
    matrix: Callable  # image → dense S
    sums: str  # which of "rows" and "columns" sum to 1
    colour: bool = True
    thin: bool = True  # also for images of one row or column


def picture(shape, seed=0):
    """An edge, a slope and noise."""
    y, x = np.indices(shape[:2])
    base = 60 + 90 * (x + 0.6 * y > 0.7 * max(shape[:2])) + 2 * y
    noise = np.random.default_rng(seed).normal(0, 6, shape)
    return np.round(np.clip((base[..., None] if len(shape) == 3 else base) + noise, 1, 255))


def mask_for(f):
    mask = np.random.default_rng(1).random(f.shape[:2]) < 0.25
    mask.flat[0] = True
    return mask


def other(f):
    return picture(f.shape, seed=5)[::-1]


def moved(f):
    return 0.6 * f + 0.4 * np.roll(f, 1, axis=1)


CASES = {}
BOTH = "rows columns"
SCHEDULES = {"semi-implicit": [0.5, 4, 25], "explicit": [0.1, 0.12, 0.12]}


def _evolving(name, function, operator, **options):
    for scheme, sizes in SCHEDULES.items():
        CASES[f"{name}-{scheme}"] = Case(
            partial(function, t=sum(sizes), steps=sizes, scheme=scheme),
            partial(dense.evolution, operator=operator, sizes=sizes, explicit=scheme == "explicit"),
            **{"sums": BOTH} | options,
        )


_evolving("homogeneous", ew.homogeneous_diffusion, dense.homogeneous)
for _g in dense.G:
    _model = {"diffusivity": _g, "lam": 9, "sigma": 0.7}
    _evolving(_g, partial(ew.nonlinear_diffusion, **_model), partial(dense.isotropic, **_model))
for _g, _alpha in (("perona-malik", 0.4), ("weickert", 0)):
    _model = {"diffusivity": _g, "lam": 9, "sigma": 0.7, "alpha": _alpha}
    _evolving(
        f"eed-{_g}",
        partial(ew.edge_enhancing_diffusion, **_model),
        partial(dense.edge_enhancing, **_model),
    )
_evolving(
    "own-diffusivity",
    partial(ew.nonlinear_diffusion, diffusivity=lambda s2, lam: 1 / (1 + s2 / lam**2), sigma=0),
    partial(dense.isotropic, diffusivity="perona-malik", lam=3, sigma=0),
)
_CED = {"sigma": 0.3, "rho": 0.6, "lam": 5, "across": 0.01, "alpha": 0.3}
_evolving(
    "coherence",
    partial(ew.coherence_enhancing_diffusion, **_CED),
    partial(dense.coherence_enhancing, **_CED),
)


def _osmosis(f, sizes, explicit):
    def matrix(v):
        return dense.evolution(v, lambda u: dense.osmosis(v), sizes, explicit)

    return dense.by_channel(matrix, other(f))


for _scheme, _sizes in SCHEDULES.items():
    CASES[f"osmosis-{_scheme}"] = Case(
        lambda f, s=_scheme: ew.osmosis(
            f, other(f), t=sum(SCHEDULES[s]), steps=SCHEDULES[s], scheme=s
        ),
        partial(_osmosis, sizes=_sizes, explicit=_scheme == "explicit"),
        "columns",
    )


def _inpainted(operator, count):
    def matrix(f):
        S = dense.inpainting_step(dense.homogeneous(f), mask_for(f))
        for _ in range(count):
            u = (S @ f.reshape(len(S), -1)).reshape(f.shape)
            S = dense.inpainting_step(operator(u), mask_for(f))
        return S

    return matrix


def _parabolic(f):
    """The homogeneous fill, and one step of length 1."""
    fill = _inpainted(None, 0)(f)
    L = dense.edge_enhancing((fill @ f.reshape(len(fill), -1)).reshape(f.shape), **_EED)
    return np.linalg.solve(np.eye(len(L)) - ~mask_for(f).reshape(-1, 1) * L, fill)


_ISOTROPIC = {"diffusivity": "charbonnier", "lam": 0.8, "sigma": 1}
_EED = {**_ISOTROPIC, "alpha": 0.4}
_KERNEL = np.array([[0.1, 0.2, 0.0], [0.3, 0.1, 0.1], [0.0, 0.0, 0.2]])


def _wrapped(f):
    index = np.arange(f.shape[0] * f.shape[1]).reshape(f.shape[:2])
    shifts = {s: np.roll(index, np.subtract(s, 1), (0, 1)).ravel() for s in np.ndindex(3, 3)}
    return sum(_KERNEL[s] * np.eye(index.size)[moved] for s, moved in shifts.items())


CASES |= {
    "osmosis-steady": Case(
        lambda f: ew.osmosis(f, drift=ew.drift_field(other(f)), t=np.inf),
        lambda f: dense.by_channel(lambda v: np.outer(v / v.sum(), np.ones(v.size)), other(f)),
        "columns",
    ),
    "total-variation": Case(
        lambda f: ew.total_variation(f, 8, max_iterations=3, tol=1e-12),
        lambda f: dense.total_variation(f, 8, 3),
        BOTH,
    ),
    "bilateral": Case(
        lambda f: ew.bilateral(f, 12, 1.5), lambda f: dense.bilateral(f, 12, 1.5), "rows"
    ),
    "bilateral-wide": Case(  # wide enough to take the way by convolutions
        lambda f: ew.bilateral(f, 90, 10), lambda f: dense.bilateral(f, 90, 10), "rows"
    ),
    "bilateral-iterated": Case(
        lambda f: ew.bilateral(f, 20, 2, iterations=3),
        lambda f: dense.iterate(f, lambda u, _: dense.bilateral(u, 20, 2), 3),
        "rows",
    ),
    "nl-means": Case(lambda f: ew.nl_means(f, 25, 2), lambda f: dense.nl_means(f, 25, 2), "rows"),
    "nl-means-search": Case(
        lambda f: ew.nl_means(f, 40, 3, 2), lambda f: dense.nl_means(f, 40, 3, 2), "rows"
    ),
    "guided": Case(
        lambda f: ew.guided(f, 2, 50),
        lambda f: dense.guided(np.atleast_3d(f).mean(axis=2), 2, 50),
        BOTH,
    ),
    "inpainting-homogeneous": Case(
        lambda f: ew.inpainting(f, mask_for(f), model="homogeneous"), _inpainted(None, 0), "rows"
    ),
    "inpainting-nonlinear": Case(
        lambda f: ew.inpainting(f, mask_for(f), model="nonlinear", max_iterations=2, tol=1e-12),
        _inpainted(partial(dense.isotropic, **_ISOTROPIC), 2),
        "rows",
    ),
    "inpainting-eed": Case(
        lambda f: ew.inpainting(f, mask_for(f), max_iterations=2),
        _inpainted(partial(dense.edge_enhancing, **_EED), 2),
        "rows",
        thin=False,
    ),
    "inpainting-parabolic": Case(
        lambda f: ew.inpainting(f, mask_for(f), method="parabolic", max_iterations=1),
        _parabolic,
        "rows",
        thin=False,
    ),
    "horn-schunck": Case(
        lambda f: ew.optic_flow(f, moved(f), 30),
        lambda f: dense.flow(f, moved(f), 30)[0],
        "",
        colour=False,
        thin=False,
    ),
    "nagel-enkelmann": Case(
        lambda f: ew.optic_flow(f, moved(f), 30, model="nagel-enkelmann", lam=2),
        lambda f: dense.flow(f, moved(f), 30, lam=2)[0],
        "",
        colour=False,
        thin=False,
    ),
    "from-dense": Case(lambda f: ew.from_matrix(_wrapped(f), f), _wrapped, BOTH),
    "from-sparse": Case(
        lambda f: ew.from_matrix(scipy.sparse.coo_matrix(_wrapped(f)), f), _wrapped, BOTH
    ),
    "from-function": Case(
        lambda f: ew.from_function(
            lambda u: convolve(u, _KERNEL, mode="wrap"),
            f,
            lambda u: convolve(u, _KERNEL[::-1, ::-1], mode="wrap"),
        ),
        _wrapped,
        BOTH,
    ),
    "from-steps": Case(
        lambda f: ew.from_steps(f, lambda u: dense.bilateral(u, 20, 2), steps=2),
        lambda f: dense.iterate(f, lambda u, _: dense.bilateral(u, 20, 2), 2),
        "rows",
    ),
    "compressed": Case(
        lambda f: ew.compress(ew.bilateral(f, 12, 1.5), fraction=1),
        lambda f: dense.bilateral(f, 12, 1.5),
        "rows",
    ),
}
