"""The kernels that solve with a factor, in float32 and in place.

Going forward, a panel adds its pivots' share to the later unknowns. Going back, its rows give the
pivots from themselves and the later unknowns. The two use opposite sides of the factor.
"""

import numpy as np

from ..checks import Array
from ..jit import kernel
from ..lanes import (
    SINGLES,
    flush_subnormals,
    fma,
    load,
    pointer,
    prefetch,
    restore_subnormals,
    shifted,
    splat,
    store,
    total,
)
from .plan import COUNT, DATA, INDICES, PANEL, WIDTH

# Right-hand sides that are swept together.
BLOCK = 32
# The sweeps wait for memory more than for arithmetic, so they fetch this many numbers ahead.
_AHEAD = 1024


@kernel
def forward(
    begin: int, end: int, panels: Array, rows: Array, factor: Array, x: Array, scratch: Array
) -> None:
    """One vector, through the panels from `begin` to `end`."""
    u, t = pointer(x), pointer(scratch)
    state = flush_subnormals()
    for p in range(begin, end):
        count, width = panels[p, COUNT], panels[p, WIDTH]
        index = shifted(pointer(rows), panels[p, INDICES])
        z, pivots = shifted(pointer(factor), panels[p, DATA]), shifted(u, index[0])
        # An echo starts as an impulse and often stays local, so many panels have nothing to add.
        idle = True
        for k in range(count):
            idle &= pivots[k] == 0
        if idle:
            continue
        for j in range(0, count * width, 16):
            prefetch(z, j + _AHEAD)
        for j in range(count, width, SINGLES):  # lanes past the row's end are not used
            share = splat(np.float32(0))
            for k in range(count):
                share = fma(splat(pivots[k]), load(z, k * width + j), share)
            store(t, j, share)
        for j in range(count, width):
            u[index[j]] += t[j]
    restore_subnormals(state)


@kernel
def backward(
    begin: int, end: int, panels: Array, rows: Array, factor: Array, x: Array, scratch: Array
) -> None:
    """One vector, through the panels from `end` down to `begin`."""
    u, t = pointer(x), pointer(scratch)
    zero = splat(np.float32(0))
    state = flush_subnormals()
    for p in range(end - 1, begin - 1, -1):
        count, width = panels[p, COUNT], panels[p, WIDTH]
        index = shifted(pointer(rows), panels[p, INDICES])
        z, pivots = shifted(pointer(factor), panels[p, DATA]), shifted(u, index[0])
        for j in range(0, count * width, 16):
            prefetch(z, j - _AHEAD)
        store(t, width, zero)  # cancels what is read past the row's end
        for j in range(width):
            t[j] = u[index[j]]
        for k in range(count - 1, -1, -1):
            dot = zero
            for j in range(0, width, SINGLES):
                dot = fma(load(z, k * width + j), load(t, j), dot)
            pivots[k] = total(dot)
    restore_subnormals(state)


@kernel
def sweep_block(
    panels: Array, rows: Array, lower: Array, upper: Array, x: Array, scratch: Array
) -> None:
    """Both directions for an (n, BLOCK) array, on tiles of four rows and two registers.

    A tile that would overhang repeats its last row, which is then stored twice.
    """
    t = pointer(scratch)
    zero = splat(np.float32(0))
    state = flush_subnormals()
    for p in range(len(panels)):
        count, width = panels[p, COUNT], panels[p, WIDTH]
        index = shifted(pointer(rows), panels[p, INDICES])
        z = shifted(pointer(lower), panels[p, DATA])
        for j in range(0, count * width, 16):
            prefetch(z, j + _AHEAD)
        for j in range(0, count * BLOCK, 16):
            prefetch(pointer(x), index[0] * BLOCK + j + 2 * _AHEAD)
        for column in range(0, BLOCK, 2 * SINGLES):
            u = shifted(pointer(x), column)
            v, first = shifted(u, SINGLES), index[0] * BLOCK
            for j in range(count, width, 4):
                j1, j2, j3 = min(j + 1, width - 1), min(j + 2, width - 1), min(j + 3, width - 1)
                r0, r1 = index[j] * BLOCK, index[j1] * BLOCK
                r2, r3 = index[j2] * BLOCK, index[j3] * BLOCK
                u0, u1, u2, u3 = load(u, r0), load(u, r1), load(u, r2), load(u, r3)
                v0, v1, v2, v3 = load(v, r0), load(v, r1), load(v, r2), load(v, r3)
                for k in range(count):
                    left, right = load(u, first + k * BLOCK), load(v, first + k * BLOCK)
                    a = shifted(z, k * width)
                    a0, a1, a2, a3 = splat(a[j]), splat(a[j1]), splat(a[j2]), splat(a[j3])
                    u0, v0 = fma(a0, left, u0), fma(a0, right, v0)
                    u1, v1 = fma(a1, left, u1), fma(a1, right, v1)
                    u2, v2 = fma(a2, left, u2), fma(a2, right, v2)
                    u3, v3 = fma(a3, left, u3), fma(a3, right, v3)
                store(u, r0, u0), store(u, r1, u1), store(u, r2, u2), store(u, r3, u3)
                store(v, r0, v0), store(v, r1, v1), store(v, r2, v2), store(v, r3, v3)

    for p in range(len(panels) - 1, -1, -1):
        count, width = panels[p, COUNT], panels[p, WIDTH]
        index = shifted(pointer(rows), panels[p, INDICES])
        z = shifted(pointer(upper), panels[p, DATA])
        for j in range(0, count * width, 16):
            prefetch(z, j - _AHEAD)
        for j in range(0, count * BLOCK, 16):
            prefetch(pointer(x), index[0] * BLOCK + j - 2 * _AHEAD)
        for column in range(0, BLOCK, 2 * SINGLES):
            u = shifted(pointer(x), column)
            v, first = shifted(u, SINGLES), index[0] * BLOCK
            for k in range(0, count, 4):
                z0, z1 = shifted(z, k * width), shifted(z, min(k + 1, count - 1) * width)
                z2 = shifted(z, min(k + 2, count - 1) * width)
                z3 = shifted(z, min(k + 3, count - 1) * width)
                u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = zero
                for j in range(width):
                    left, right = load(u, index[j] * BLOCK), load(v, index[j] * BLOCK)
                    a0, a1, a2, a3 = splat(z0[j]), splat(z1[j]), splat(z2[j]), splat(z3[j])
                    u0, v0 = fma(a0, left, u0), fma(a0, right, v0)
                    u1, v1 = fma(a1, left, u1), fma(a1, right, v1)
                    u2, v2 = fma(a2, left, u2), fma(a2, right, v2)
                    u3, v3 = fma(a3, left, u3), fma(a3, right, v3)
                # The panel's other rows still need the old pivots, so the new ones wait here.
                a, b = shifted(t, k * SINGLES), shifted(t, (PANEL + k) * SINGLES)
                store(a, 0, u0), store(a, SINGLES, u1)
                store(a, 2 * SINGLES, u2), store(a, 3 * SINGLES, u3)
                store(b, 0, v0), store(b, SINGLES, v1)
                store(b, 2 * SINGLES, v2), store(b, 3 * SINGLES, v3)
            for k in range(count):
                store(u, first + k * BLOCK, load(t, k * SINGLES))
                store(v, first + k * BLOCK, load(t, (PANEL + k) * SINGLES))
    restore_subnormals(state)
