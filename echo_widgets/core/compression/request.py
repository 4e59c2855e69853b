"""`compress`: from a request to the parts of the compressed matrix."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from .. import budget, progress
from .. import checks as check
from ..checks import Array
from ..echoes import Apply, Echoes
from ..threads import serial_blas
from . import randomised
from .blocks import Blocks
from .compressed import Compressed
from .cost import require_memory, working_memory
from .errors import MARGIN, distance, require_echoes
from .form import Form
from .probing import diagonal_above, localised_part


def compress(
    S: Echoes,
    rank: int | None = None,
    *,
    fraction: float | None = None,
    tol: float | None = None,
    exclude: float = 0,
    method: str = "auto",
    q: int = 3,
    oversampling: int = 10,
    seed: int = 0,
    client: Any = None,
) -> Compressed:
    """All echoes of a filter at once, as a truncated SVD.

    Parameters
    ----------
    S : Echoes
    rank, fraction, tol
        Give one: the rank, the rank as a share of S's size, or the Frobenius error ‖S − C‖_F to
        stay within.
    exclude : float
        The paper's ε. Pixels with sᵢᵢ > 1 − ε leave the SVD and become unit impulses, which
        causes an error that no rank removes.
    method : {"auto", "paper", "hybrid"}
        "paper" is randomised subspace iteration. "hybrid" needs `tol`: it keeps localised echoes
        in a sparse matrix, and finds the rest from a block Krylov space. "auto" is "hybrid" for
        `tol` without `exclude`, and "paper" otherwise.
    q, oversampling : int
        For "paper": 2q passes over rank + oversampling vectors. With `tol`, the spare vectors
        follow from the error instead.
    seed : int
        The same seed gives the same result, signs included.
    client : dask.distributed.Client, optional
        Run the SVD on this cluster.

    Returns
    -------
    Compressed

    Raises
    ------
    MemoryError
        If the factors would not fit. For a rank, that is known before any work.
    """
    require_echoes("S", S)
    n = S.shape[0]
    if [rank, fraction, tol].count(None) != 2:
        raise ValueError("compress needs exactly one of rank, fraction and tol.")
    if fraction is not None:
        rank = max(1, round(n * check.number("fraction", fraction, above=0, most=1)))
    if tol is None:
        rank = check.integer("rank", rank, least=1, most=n)
    else:
        tol = check.number("tol", tol, above=0)
    exclude = check.number("exclude", exclude, least=0, most=1)
    q = check.integer("q", q, least=1)
    oversampling = check.integer("oversampling", oversampling, least=0)
    seed = check.integer("seed", seed, least=0)
    check.choice("method", method, ("auto", "paper", "hybrid"))
    hybrid = method != "paper" and tol is not None and not exclude
    if method == "hybrid" and not hybrid:
        raise ValueError('method="hybrid" needs tol, and no exclude. Use method="paper" for those.')

    mark = budget.now()
    S.T @ np.ones(n)  # fails now if there is no adjoint, and marks S's factors as in use
    if rank is not None:
        require_memory(n, rank, 0 if client else oversampling, mark)
    if client is not None:
        from .cluster import ClusterBlocks, require_cluster

        require_cluster(client, S)

    excluded = diagonal_above(S, 1 - exclude, seed) if exclude else np.zeros(n, bool)
    if hybrid and tol is not None:
        rest = Remainder(localised_part(S, tol / 3, seed), excluded)
    else:
        rest = Remainder(scipy.sparse.diags_array(excluded * np.float32(1)).tocsc(), excluded)
    space = Blocks(rest.of(S), n, seed) if client is None else ClusterBlocks(client, S, rest, seed)
    most = n - int(excluded.sum())

    arguments = S.recipe.arguments if S.recipe else {}
    form = Form(
        *randomised.no_triplet(n),
        sparse=rest.sparse,
        excluded=excluded.reshape(S.echo_shape),
        error=0,
        image=S.image,
        filter=S.recipe.function.__name__ if S.recipe else None,
        parameters={name: value for name, value in arguments.items() if name != "f"},
    )
    if tol is not None:
        with serial_blas():
            form = _within(S, form, rest, space, tol, None if hybrid else q, seed, mark)
    else:
        assert rank is not None
        if most:
            width = min(most, rank + oversampling)
            with progress.task("Compressing", 2 * q * width) as space.on_solves, serial_blas():
                u, values, v = randomised.subspace_iteration(space, min(most, rank), width, q)
            form = replace(form, u=u, values=values, v=v)
        form = replace(form, error=distance(S._apply, form.apply, n, (seed, 5)))
    if isinstance(S, Compressed):  # it still stands for the first filter
        error = math.hypot(form.error, S.error)
        form = replace(form, filter=S.filter, parameters=S.parameters, error=error)
    return Compressed(form)


@dataclass(frozen=True)
class Remainder:
    """What is left of S for the SVD: S − sparse, without the excluded rows and columns."""

    sparse: scipy.sparse.csc_array
    excluded: Array

    def of(self, S: Echoes) -> Apply:
        def apply(block: Array, transpose: bool) -> Array:
            if self.excluded.any():
                block = np.where(self.excluded[:, None], 0, block)
            product = S._apply(block, transpose)
            if not np.isfinite(product.sum(dtype=np.float64)):
                raise ValueError("S gave NaN or infinite values for a random image.")
            if self.sparse.nnz:
                product -= (self.sparse.T if transpose else self.sparse) @ block
            product[self.excluded] = 0
            return product

        return apply


def _within(
    S: Echoes,
    form: Form,
    rest: Remainder,
    space: Blocks,
    tol: float,
    q: int | None,
    seed: int,
    mark: int,
) -> Form:
    n, floor = S.shape[0], 0.0
    if rest.excluded.any():
        inner = rest.of(S)
        floor = distance(S._apply, lambda x, t: inner(x, t) + rest.sparse @ x, n, (seed, 5))
        if 1.05 * floor >= MARGIN * tol:
            raise ValueError(
                f"tol = {tol:g} is out of reach: exclude alone causes an error of {floor:.3g}. "
                "Raise tol, or leave exclude out."
            )
    target = math.sqrt((MARGIN * tol) ** 2 - (1.05 * floor) ** 2)
    first, shown = math.nan, 0.0

    def report(size: int, error: float) -> None:
        nonlocal first, shown
        if not size:
            first = error
            if tol < (rounding := 3e-6 * error):
                raise ValueError(f"tol must be at least {rounding:.1g}, the rounding level of S.")
        # Another block, and room to form U beside the basis at the end.
        need = working_memory(n) + 4 * n * size + 32 * size * size
        if type(space) is Blocks and not budget.make_room(need, mark):
            raise MemoryError(
                f"tol = {tol:g} needs more than rank {size}, which is all that fits in memory. "
                f"The error there is {error:.3g}. Raise tol, or use a smaller image or a cluster."
            )
        done = max(
            shown, math.log(first / error) / max(1e-9, math.log(first / (randomised.AIM * target)))
        )
        advance(done - shown)
        shown = done

    with progress.task("Compressing", 1) as advance:
        space.on_solves = lambda count: advance(0)
        (u, values, v), error = randomised.grow(
            space, target, q, n - int(rest.excluded.sum()), report
        )
    return replace(form, u=u, values=values, v=v, error=math.hypot(error, floor))
