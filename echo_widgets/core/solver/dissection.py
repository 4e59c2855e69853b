"""Nested dissection of a pixel grid: the tree of separators and the order that it gives."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array


@dataclass(frozen=True)
class Tree:
    """Nodes in postorder. A node owns a separator, or all of a small region if it is a leaf."""

    order: Array  # the unknowns, in the order of elimination
    first: Array  # a node owns order[first:last]
    last: Array
    parent: Array  # −1 at the root
    depth: Array


def dissect(height: int, width: int, components: int, diagonal: bool, leaf: int) -> Tree:
    """Cut the grid in two along a line of pixels, and so on, down to `leaf` unknowns.

    Under a 5-point stencil a `diagonal` line separates too. It has √2 times fewer pixels for its
    length, which nearly halves the factor.
    """
    y, x = np.divmod(np.arange(height * width * components) // components, width)
    a, b = (x + y, x - y) if diagonal else (x, y)

    # All regions of one depth are cut at once. Nodes are numbered as they appear.
    owner = np.empty(len(a), np.int64)
    active = np.arange(len(a))
    region = np.zeros(len(a), np.int64)
    parents, starts, sizes = [np.array([-1])], [np.array([0])], []
    nodes = 0
    while len(active):
        size = np.bincount(region)
        mean_a, mean_b = (np.bincount(region, c) / size for c in (a, b))
        spread_a = np.bincount(region, a * a) / size - mean_a**2
        spread_b = np.bincount(region, b * b) / size - mean_b**2
        across_a = spread_a >= spread_b - 1e-6
        cut = np.floor(np.where(across_a, mean_a, mean_b) + 0.5).astype(np.int64)
        side = np.where(across_a[region], a, b) - cut[region]
        stays = (side == 0) | (size <= leaf)[region]
        owner[active[stays]] = nodes + region[stays]

        active, a, b, half = (c[~stays] for c in (active, a, b, 2 * region + (side > 0)))
        half_size = np.bincount(half, minlength=2 * len(size))
        half_start = np.repeat(starts[-1], 2)
        half_start[1::2] += half_size[::2]
        (exists,) = np.nonzero(half_size)
        region = (np.cumsum(half_size > 0) - 1)[half]
        parents.append(nodes + exists // 2)
        starts.append(half_start[exists])
        sizes.append(size)
        nodes += len(size)

    depth = np.repeat(np.arange(len(sizes)), [len(size) for size in sizes])
    last = np.concatenate(starts) + np.concatenate(sizes)
    postorder = np.lexsort((-depth, last))
    rank = np.append(np.argsort(postorder), -1)
    return Tree(
        order=np.argsort(rank[owner], kind="stable"),
        first=(last - np.bincount(owner, minlength=nodes))[postorder],
        last=last[postorder],
        parent=rank[np.concatenate(parents)][postorder],
        depth=depth[postorder],
    )
