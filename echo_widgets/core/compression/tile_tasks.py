"""The tasks that find a tiled form. Bases and tiles come in lists, one for each band of tiles."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse

from ..checks import Array
from ..echoes import Echoes
from . import reach
from .bases import analysed
from .blocks import gaussian
from .errors import absolute, checked, distance, echo_norms
from .reach import Batch
from .tiles import Basis, Tile, Tiled, Tiling, starts_of

T = TypeVar("T")

WIDTH = 64  # columns of one task


def joined(bands: Sequence[Sequence[T]]) -> list[T]:
    return list(itertools.chain.from_iterable(bands))


def ranks_of(bases: list[Basis]) -> list[int]:
    return [basis.rank for basis in bases]


def tolerance(rtol: float, S: Echoes, seed: int) -> float:
    return absolute(rtol, echo_norms(partial(checked, S), S.shape[0], 32, (seed, 10)))


def flatness(seed: int, S: Echoes) -> float:
    """(Σσ⁴)² / (Σσ² Σσ⁶), which is 1 if all singular values but the zeros are alike."""
    block, gains = gaussian(S.shape[0], 32, (seed, 12)), []
    for transpose in (False, True, False):
        block = checked(S, block, transpose)
        gains.append(float(np.linalg.norm(block.astype(np.float64))))
        if not gains[-1]:
            return 1
        block = block / np.float32(gains[-1])
    return (gains[1] / gains[2]) ** 2


def sample(key: tuple[int, ...], S: Echoes, transpose: bool) -> Array:
    return checked(S, gaussian(S.shape[0], WIDTH, key), transpose)


def energies(
    strips: range, S: Echoes, tiling: Tiling, right: list[list[Basis]], seed: int
) -> Array:
    """For each pattern of V, the energy of S v in each of these strips."""
    noise = reach.strip_noise(tiling, strips, (seed, 8, strips.start))
    answers = analysed(joined(right), tiling, checked(S, noise, True))
    return np.square(answers).reshape(-1, len(strips), reach.REPEATS).mean(axis=2)


def probe(
    batch: Batch,
    S: Echoes,
    tiling: Tiling,
    left: list[list[Basis]],
    right: list[list[Basis]],
    seed: int,
) -> scipy.sparse.csc_array:
    """These columns of B = Uᵀ S V, with the others empty."""
    us, vs = joined(left), joined(right)
    starts, width = starts_of(ranks_of(vs)), batch.slots.max() + 1
    # Random signs keep the tails that fall into a box from adding up.
    rng = np.random.default_rng((seed, 9, batch.columns[0]))
    signs = rng.choice(np.array([-1, 1], np.float32), len(batch.columns))
    weights = np.zeros((starts[-1], width), np.float32)
    weights[batch.columns, batch.slots] = signs
    probes = np.empty((tiling.size, width), np.float32)
    for k, basis in enumerate(vs):
        probes[tiling.unknowns(k).ravel()] = basis.combine(weights[starts[k] : starts[k + 1]])
    answers = analysed(us, tiling, checked(S, probes, False))

    owners = np.full((*tiling.squares, width), -1, np.int32)
    for k, ((top, bottom, begin, end), slot) in enumerate(
        zip(batch.boxes, batch.slots, strict=True)
    ):
        owners[top:bottom, begin:end, slot] = k
    owners = owners[tiling.place(np.repeat(np.arange(len(us)), ranks_of(us)))]
    kept = (owners >= 0) & (np.abs(answers) > batch.least[owners])
    owner = owners[kept]
    places = np.nonzero(kept)[0].astype(np.int32), batch.columns[owner].astype(np.int32)
    return scipy.sparse.csc_array((answers[kept] * signs[owner], places), (len(kept), starts[-1]))


def assemble(
    band: range,
    left: list[list[Basis]],
    right: list[list[Basis]],
    entries: list[scipy.sparse.csc_array],
) -> list[Tile]:
    """The tiles of this band, from the columns that `probe` found."""
    us, vs = joined(left), joined(right)
    starts = starts_of(ranks_of(vs))
    begin, end = starts[band.start], starts[band.stop]
    columns = scipy.sparse.csc_array((sum(ranks_of(us)), end - begin), dtype=np.float32)
    mine = (part[:, begin:end] for part in entries if part.indptr[end] > part.indptr[begin])
    columns = sum(mine, columns)
    parts = (columns[:, starts[k] - begin : starts[k + 1] - begin].tocoo() for k in band)
    return [Tile.of(us[k], vs[k], p.row, p.col, p.data) for k, p in zip(band, parts, strict=True)]


def error(seed: int, S: Echoes, tiling: Tiling, bands: list[list[Tile]]) -> float:
    return distance(S._apply, Tiled.of(tiling, joined(bands)).apply, tiling.size, (seed, 5))
