"""A tiny use of every kernel, which compiles it into the cache."""

import numpy as np

from .filters.averages import nl_means
from .filters.diffusion import nonlinear_diffusion


def compile_all() -> None:
    f = np.add.outer(np.arange(12.0), np.arange(12.0)) ** 2
    nonlinear_diffusion(f) @ np.eye(f.size)
    nl_means(f)
