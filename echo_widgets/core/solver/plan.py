"""The symbolic factorisation: all that depends on the grid and not on the weights.

Each node of the dissection has a *front*: a dense matrix over its own unknowns (the pivots) and
its *border*, the later unknowns that its region touches. Pivots are eliminated in *panels* of at
most `PANEL`, so the factor of a long separator is stored as a staircase, not as a square.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..checks import Array
from ..machine import cores
from .dissection import Tree, dissect
from .stencil import OFFSETS, OPPOSITE

PANEL = 16
LEAF = 8
# Below this many unknowns, handing work to another thread costs more than it saves.
_PARALLEL_FROM = 8000

# Columns of Plan.fronts, which has a row for each node and a closing one.
PIVOTS, SIZE, STRIDE, ROWS, ENTRIES, PANELS, WORK, LEFT, RIGHT = range(9)
# Columns of Plan.panels.
COUNT, WIDTH, INDICES, DATA = range(4)


@dataclass(frozen=True, eq=False)
class Plan:
    """Unknowns are numbered in the order of elimination throughout."""

    order: Array  # the natural index of each unknown
    position: Array  # its inverse
    fronts: Array
    panels: Array
    rows: Array  # front after front: its unknowns, ascending
    in_parent: Array  # beside `rows`: the place of a border unknown in the parent's front
    sources: Array  # for each entry of the upper triangle: its index in the weights of M, of Mᵀ
    targets: Array  # ... and its place in its front
    stages: list[list[tuple[int, int]]]  # runs of fronts; the runs of a stage are independent
    factor_size: int
    work_size: int
    widest: int  # the largest stride of a front
    starts: Array  # the first unknown of each front, and n

    def unknowns(self, run: tuple[int, int]) -> slice:
        """The pivots of a run of fronts."""
        return slice(self.starts[run[0]], self.starts[run[1]])


@lru_cache(maxsize=4)
def plan_for(points: int, components: int, height: int, width: int) -> Plan:
    tree = dissect(height, width, components, diagonal=points == 5, leaf=LEAF)
    n, nodes = len(tree.order), len(tree.first)
    position = np.empty(n, np.int32)
    position[tree.order] = np.arange(n)
    pivots = tree.last - tree.first
    node_of = np.repeat(np.arange(nodes), pivots)

    row, column, sources = _upper_triangle(points, position.reshape(height, width, components))
    node = node_of[row]
    keys = _front_unknowns(tree, node * n + column, node_of * n + np.arange(n))
    front, rows = np.divmod(keys, n)
    size = np.bincount(front, minlength=nodes)
    start = _offsets(size)
    # Whole registers, but not a multiple of 512 bytes, whose rows would share cache sets.
    stride = -(-size // 8) * 8
    stride += 8 * (stride % 64 == 0)

    parent = tree.parent[front]
    in_parent = (np.searchsorted(keys, parent * n + rows) - start[parent]).astype(np.int32)
    del front, parent
    targets = (row - tree.first[node]) * stride[node]
    targets += np.searchsorted(keys, node * n + column) - start[node]

    per_front = -(-pivots // PANEL)
    owner = np.repeat(np.arange(nodes), per_front)
    done = (np.arange(len(owner)) - _offsets(per_front)[owner]) * PANEL
    count, panel_width = np.minimum(PANEL, pivots[owner] - done), size[owner] - done
    data = _offsets(count * panel_width)

    fronts = np.zeros((nodes + 1, 9), np.int64)
    fronts[:-1, PIVOTS], fronts[:-1, SIZE], fronts[:-1, STRIDE] = pivots, size, stride
    fronts[:, ROWS] = start
    fronts[:, ENTRIES] = _offsets(np.bincount(node, minlength=nodes))
    fronts[:, PANELS] = _offsets(per_front)
    fronts[:, [LEFT, RIGHT]] = -1
    children = np.arange(nodes - 1)
    is_right = tree.parent[:-1] == children + 1
    fronts[tree.parent[:-1], np.where(is_right, RIGHT, LEFT)] = children

    split = 0 if n < _PARALLEL_FROM else min(3, math.ceil(math.log2(cores())))
    # The update kernel works on four rows at a time, hence the spare rows.
    fronts[:-1, WORK], work_size = _workspace(tree, split, is_right, (size + 3) * stride)
    return Plan(
        order=tree.order.astype(np.int32),
        position=position,
        fronts=fronts,
        panels=np.stack([count, panel_width, start[owner] + done, data[:-1]], axis=1),
        rows=rows.astype(np.int32),
        in_parent=in_parent,
        sources=sources,
        targets=targets.astype(np.int32),
        stages=_stages(tree, split),
        factor_size=int(data[-1]),
        work_size=work_size,
        widest=int(stride.max()),
        starts=_offsets(pivots),
    )


def _offsets(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)])


def _upper_triangle(points: int, position: Array) -> tuple[Array, Array, Array]:
    """Row, column and `Plan.sources` of the entries on and above the diagonal, sorted by row."""
    height, width, components = position.shape
    padded = np.pad(position, ((1, 1), (1, 1), (0, 0)), constant_values=-1)
    pixel = np.arange(height * width, dtype=np.int32).reshape(height, width)
    parts = []
    for k, c, d in np.ndindex(points, components, components):
        dy, dx = OFFSETS[k]
        row = position[..., c]
        column = padded[1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width, d]
        upper = column >= row
        own = pixel[upper] + ((k * components + c) * components + d) * pixel.size
        plane = (OPPOSITE[k] * components + d) * components + c
        mirrored = pixel[upper] + (dy * width + dx + plane * pixel.size)
        parts.append(np.stack([row[upper], column[upper], own, mirrored]))
    entries = np.concatenate(parts, axis=1)
    entries = entries[:, np.argsort(entries[0], kind="stable")]
    return entries[0], entries[1], np.ascontiguousarray(entries[2:])


def _front_unknowns(tree: Tree, touched: Array, own: Array) -> Array:
    """The sorted keys ``node · n + unknown`` of all fronts.

    A border holds the later unknowns that the node's pivots touch, and those of its children's
    borders.
    """
    n = len(tree.order)
    depth = tree.depth[touched // n].astype(np.int8)
    found = [own]
    inherited = own[:0]
    for level in range(tree.depth.max(), -1, -1):
        keys = np.concatenate([touched[depth == level], inherited])
        keys = np.sort(keys[keys % n >= tree.last[keys // n]])
        keys = keys[np.diff(keys, prepend=-1) != 0]
        found.append(keys)
        inherited = tree.parent[keys // n] * n + keys % n
    return np.sort(np.concatenate(found))


def _workspace(tree: Tree, split: int, is_right: Array, need: Array) -> tuple[Array, int]:
    """Where each front is worked on, and the total size.

    A front lives until its parent is assembled. So within a subtree that one thread factors, two
    places for each depth are enough.
    """
    nodes = np.arange(len(need))
    subtree = np.searchsorted(nodes[tree.depth == split], nodes)
    shared = (subtree * (tree.depth.max() + 1) + tree.depth) * 2 + np.append(is_right, False)
    _, place = np.unique(np.where(tree.depth <= split, -1 - nodes, shared), return_inverse=True)
    sizes = np.zeros(place.max() + 1, np.int64)
    np.maximum.at(sizes, place, need)
    starts = _offsets(sizes)
    return starts[place], int(starts[-1])


def _stages(tree: Tree, split: int) -> list[list[tuple[int, int]]]:
    """The subtrees at depth `split`, then the levels above them, from the bottom up."""
    (top,) = np.nonzero(tree.depth <= split)
    runs = list(zip([0, *(top[:-1] + 1).tolist()], (top + 1).tolist(), strict=True))
    stages = [[run for run in runs if tree.depth[run[1] - 1] == d] for d in range(split, -1, -1)]
    return [stage for stage in stages if stage]
