"""A tiny use of every kernel, which compiles it into the cache."""

import numpy as np

from .filters.averages import nl_means
from .filters.diffusion import nonlinear_diffusion
from .filters.discretisations import homogeneous
from .solver.chain import Chain, Multiply
from .solver.factor import plan_of


def compile_all() -> None:
    f = np.add.outer(np.arange(12.0), np.arange(12.0)) ** 2
    S = nonlinear_diffusion(f)
    for dtype in (np.float32, np.float64):
        S @ np.eye(f.size, dtype=dtype)
    plan = plan_of(homogeneous(f.shape))
    echo = Chain([Multiply(lambda: homogeneous(f.shape), plan)], plan).echo
    assert echo is not None
    echo(0, False)
    nl_means(f)
