"""Coarser views of the dissection tree: what a sweep can skip, and what memory can drop.

Both merge each small subtree into one node, and keep the separators above as they are. *Groups*
are fine: an echo visits a group or leaves out its whole subtree. *Parts* are coarse: a factor
holds a part or rebuilds it. Both are in postorder, so a subtree is a run that ends in its root.
"""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .dissection import Tree


@dataclass(frozen=True, eq=False)
class Regions:
    roots: Array  # the last node of each region
    of_node: Array
    lowest: Array  # the first region of each one's subtree
    parent: Array  # −1 at the root
    unknowns: Array  # in each one's subtree
    centres: Array  # (y, x)

    def below(self, chosen: Array) -> Array:
        """The mask of the subtrees of the regions in a mask."""
        (roots,) = np.nonzero(chosen)
        edges = np.bincount(self.lowest[roots], minlength=len(chosen) + 1)
        edges[roots + 1] -= 1
        return np.cumsum(edges[:-1]) > 0

    def by_distance(self, pixel: tuple[int, int]) -> Array:
        """The regions, nearest first, and each before its subtree.

        A long separator counts as nearer, since rebuilding it means factoring its whole subtree.
        """
        distance = np.append(np.hypot(*(self.centres - pixel).T), np.inf)
        runs = np.stack([self.lowest, np.arange(1, len(distance))], axis=1).ravel()
        return np.argsort(np.minimum.reduceat(distance, runs)[::2] - np.sqrt(self.unknowns))


def merge(tree: Tree, limit: int, shape: tuple[int, int, int]) -> Regions:
    """One region for each largest subtree of at most `limit` unknowns, and each node above."""
    nodes = np.arange(len(tree.first))
    lowest = nodes.copy()
    for depth in range(tree.depth.max(), 0, -1):
        level = nodes[tree.depth == depth]
        np.minimum.at(lowest, tree.parent[level], lowest[level])
    unknowns = tree.last - tree.first[lowest]
    roots = nodes[(tree.parent < 0) | (unknowns[tree.parent] > limit)]
    of_node = np.searchsorted(roots, nodes)
    # The middle of a separator is about the middle of its subtree.
    middle = np.minimum((tree.first + tree.last) // 2, tree.last - 1)[roots]
    return Regions(
        roots=roots,
        of_node=of_node,
        lowest=of_node[lowest[roots]],
        parent=np.append(of_node[tree.parent[roots[:-1]]], -1),
        unknowns=unknowns[roots],
        centres=np.stack(np.unravel_index(tree.order[middle], shape)[:2], axis=1),
    )
