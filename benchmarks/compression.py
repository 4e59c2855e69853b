"""`compress` against scikit-learn, its solves against the paper's method, and the sizes of files.

With a path as its argument, it draws error against bytes there.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator
from sklearn.utils.extmath import _randomized_svd

import echo_widgets as ew
from echo_widgets.core.compression import sizes
from echo_widgets.core.machine import size_text
from echo_widgets.render.content import CURVE_COLOURS

from .common import (
    CASES,
    Peak,
    case,
    digits,
    duration,
    isolated,
    step_matrices,
    superlu,
    table,
    through,
    timed,
    warm_up,
)

RANK, WIDTH, PASSES = 328, 338, 6


def against_scikit_learn(name: str) -> list[str]:
    """Its solves are timed on 32 columns and scaled. The rest of its work is run in full."""
    warm_up()
    S = case(name)
    with Peak() as memory:
        ours, C = timed(lambda: ew.compress(S, RANK))
    solvers = [superlu(matrix.sparse().tocsc()).solve for matrix in step_matrices(S)]
    columns = np.asfortranarray(np.random.default_rng(0).standard_normal((S.shape[0], 32)))
    solving = timed(lambda: through(solvers, columns))[0] / 32 * WIDTH * PASSES
    # The public function refuses operators. A diagonal one leaves only its own work.
    scale = np.linspace(1, 2, S.shape[0])[:, None]
    free = LinearOperator(S.shape, None, dtype=float, matmat=scale.__mul__, rmatmat=scale.__mul__)
    options = {"n_oversamples": 10, "n_iter": 2, "power_iteration_normalizer": "LU"}
    theirs = solving + timed(lambda: _randomized_svd(free, RANK, **options, random_state=0))[0]
    extra = memory.most - memory.start
    growth = f"{size_text(extra)}, {extra / C.nbytes:.2f}×"
    return [name, duration(ours), f"{duration(theirs)}, {theirs / ours:.1f}×", growth]


def smallest(name: str) -> tuple[list[str], list[str], Any]:
    warm_up()
    S, solves = case(name), []
    apply = S._apply
    S._apply = lambda block, transpose: solves.append(block.shape[1]) or apply(block, transpose)
    with Peak() as memory:
        seconds, C = timed(lambda: ew.compress(S, tol=0.1))
    S._apply = apply
    used = sum(solves)
    error = ew.frobenius_error(S, C, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.echo"
        saving = timed(lambda: C.save(path, tol=0.12))[0]
        loading, loaded = timed(lambda: ew.load(path))
        size = path.stat().st_size
    sizes = [name, size_text(size), f"{4 * S.shape[0] ** 2 / size:.0f}×"]
    sizes += [digits(ew.frobenius_error(S, loaded, seed=2))]
    sizes += [*map(duration, (seconds, saving, loading)), size_text(memory.most)]
    del loaded
    # The paper's method is told the lowest rank that could reach this error, which favours it.
    paper = ew.compress(S, C.rank + 500)
    rank = int(np.argmax(sizes.errors_by_rank(paper) <= error))
    assert rank > 0
    theirs = PASSES * (rank + 10)
    counts = [name, digits(error), f"{used} (rank {C.rank}, {C._form.sparse.nnz} sparse entries)"]
    counts += [f"{theirs} (rank {rank})", f"{used / theirs:.2f}"]
    curves = sizes.paper_sizes(paper), sizes.file_sizes(S, [0.12, 0.25, 0.5, 1, 2])
    return sizes, counts, curves


def draw(curves: list[Any], path: str) -> None:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="bytes", ylabel="Frobenius error")
    for name, colour, (paper, ours) in zip(CASES, CURVE_COLOURS, curves, strict=False):
        axes.loglog(*paper, "--", color=colour, label=f"{name}, the paper's method")
        axes.loglog(*ours, "o-", color=colour, label=f"{name}, our files")
    axes.set_ylim(0.05, 40)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    head = ["rank 328", "`compress`", "scikit-learn on `splu`", "added memory, against the factors"]
    table(head, (isolated(against_scikit_learn, name) for name in CASES))
    sizes, counts, curves = zip(*(isolated(smallest, name) for name in CASES), strict=True)
    table(["case", "file", "smaller", "error", "compress", "save", "load", "peak memory"], sizes)
    table(["case", "error", "our solves", "solves at q = 3", "ratio"], counts)
    if sys.argv[1:]:
        draw(list(curves), sys.argv[1])
