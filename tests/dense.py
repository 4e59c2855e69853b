"""Dense matrices for small images, built pixel by pixel from the formulas in docs/methods.md.

Nothing here uses the package.
"""

import itertools

import numpy as np

G = {
    "perona-malik": lambda r: 1 / (1 + r),
    "charbonnier": lambda r: (1 + r) ** -0.5,
    "exponential": lambda r: np.exp(-r / 2),
    "weickert": lambda r: 1 - np.exp(-3.31488 / r**4) if r > 1e-20 else 1.0,
}


def mirrored(u, y, x):
    def fold(i, n):
        i %= 2 * n
        return i if i < n else 2 * n - 1 - i

    return u[fold(y, u.shape[0]), fold(x, u.shape[1])]


def smoothed(u, sigma):
    u = np.atleast_3d(u)
    if sigma == 0:
        return u
    offsets = range(-int(3 * sigma) - 1, int(3 * sigma) + 2)
    out, total = np.zeros(u.shape), 0
    for dy, dx in itertools.product(offsets, offsets):
        weight = np.exp(-(dy * dy + dx * dx) / (2 * sigma**2))
        total += weight
        for y, x in np.ndindex(u.shape[:2]):
            out[y, x] += weight * mirrored(u, y + dy, x + dx)
    return out / total


def neighbours(grid):
    for y, x in np.ndindex(grid[:2]):
        if x + 1 < grid[1]:
            yield (y, x), (y, x + 1)
        if y + 1 < grid[0]:
            yield (y, x), (y + 1, x)


def laplacian(grid, edges):
    A = np.zeros((grid[0] * grid[1],) * 2)
    for p, q, weight in edges:
        ends = [p[0] * grid[1] + p[1], q[0] * grid[1] + q[1]]
        A[np.ix_(ends, ends)] += weight * np.array([[-1, 1], [1, -1]])
    return A


def homogeneous(u):
    return laplacian(u.shape, [(p, q, 1) for p, q in neighbours(u.shape)])


def isotropic(u, diffusivity, lam, sigma):
    v, g = smoothed(u, sigma), {}
    for y, x in np.ndindex(u.shape[:2]):
        dx = (mirrored(v, y, x + 1) - mirrored(v, y, x - 1)) / 2
        dy = (mirrored(v, y + 1, x) - mirrored(v, y - 1, x)) / 2
        g[y, x] = G[diffusivity](np.mean(dx**2 + dy**2) / lam**2)
    return laplacian(u.shape, [(p, q, (g[p] + g[q]) / 2) for p, q in neighbours(u.shape)])


def structure(v):
    J = np.zeros((v.shape[0] - 1, v.shape[1] - 1, 2, 2))
    for y, x in np.ndindex(v.shape[0] - 1, v.shape[1] - 1):
        nw, ne, sw, se = (y, x), (y, x + 1), (y + 1, x), (y + 1, x + 1)
        p1, p2, q1, q2 = v[ne] - v[nw], v[se] - v[sw], v[sw] - v[nw], v[se] - v[ne]
        mixed = np.mean((p1 + p2) * (q1 + q2)) / 4
        J[y, x] = [[np.mean(p1**2 + p2**2) / 2, mixed], [mixed, np.mean(q1**2 + q2**2) / 2]]
    return J


def anisotropic(v, tensor, alpha, rho=0):
    J, edges = structure(v), []
    J = smoothed(J.reshape(*J.shape[:2], 4), rho).reshape(J.shape)
    for y, x in np.ndindex(J.shape[:2]):
        nw, ne, sw, se = (y, x), (y, x + 1), (y + 1, x), (y + 1, x + 1)
        (a, b), (_, c) = tensor(J[y, x])
        delta = alpha * (a + c) + (1 - 2 * alpha) * abs(b)
        edges += [(nw, ne, (a - delta) / 2), (sw, se, (a - delta) / 2)]
        edges += [(nw, sw, (c - delta) / 2), (ne, se, (c - delta) / 2)]
        edges += [(nw, se, (delta + b) / 2), (ne, sw, (delta - b) / 2)]
    return laplacian(v.shape, edges)


def edge_enhancing(u, diffusivity, lam, sigma, alpha):
    def tensor(J):
        values, vectors = np.linalg.eigh(J)
        return vectors @ np.diag([1, G[diffusivity](values[1] / lam**2)]) @ vectors.T

    return anisotropic(smoothed(u, sigma), tensor, alpha)


def coherence_enhancing(u, sigma, rho, lam, across, alpha):
    def tensor(J):
        values, vectors = np.linalg.eigh(J)
        along = across + (1 - across) * np.exp(-(lam**4) / (values[1] - values[0]) ** 2)
        return vectors @ np.diag([along, across]) @ vectors.T

    return anisotropic(smoothed(u, sigma), tensor, alpha, rho)


def total_variation(f, weight, iterations):
    S = np.eye(f.shape[0] * f.shape[1])
    epsilon = max(1e-4 * np.sqrt(f.var(axis=(0, 1)).mean()), weight / 1e8)
    for _ in range(iterations):
        u, squares = (S @ f.reshape(len(S), -1)).reshape(f.shape), np.zeros(f.shape[:2])
        for p, q in neighbours(f.shape):
            squares[p] += np.mean((u[q] - u[p]) ** 2)
        edges = [(p, q, (squares[p] + epsilon**2) ** -0.5) for p, q in neighbours(f.shape)]
        S = np.linalg.inv(np.eye(len(S)) - weight * laplacian(f.shape, edges))
    return S


def by_channel(matrix, v):
    """The matrix of a grey image; for RGB, that of each channel, on interleaved unknowns."""
    if v.ndim == 2:
        return matrix(v)
    return sum(np.kron(matrix(v[..., k]), np.diag(np.eye(3)[k])) for k in range(3))


def osmosis(v):
    A = np.zeros((v.size, v.size))
    for p, q in neighbours(v.shape):
        i, j = (np.ravel_multi_index(pixel, v.shape) for pixel in (p, q))
        d = 2 * (v[q] - v[p]) / (v[q] + v[p])
        A[i, j], A[j, i] = 1 - d / 2, 1 + d / 2
    return A - np.diag(A.sum(axis=0))


def iterate(f, step, count):
    """The product of step(u, k), each taken at the image so far."""
    S = np.eye(f.shape[0] * f.shape[1])
    for k in range(count):
        S = step((S @ f.reshape(len(S), -1)).reshape(f.shape), k) @ S
    return S


def evolution(f, operator, sizes, explicit=False):
    identity = np.eye(f.shape[0] * f.shape[1])

    def step(u, k):
        A = sizes[k] * operator(u)
        return identity + A if explicit else np.linalg.inv(identity - A)

    return iterate(f, step, len(sizes))


def _normalised(u, weight):
    pixels = list(np.ndindex(u.shape[:2]))
    W = np.array([[weight(p, q) for q in pixels] for p in pixels])
    return W / W.sum(axis=1, keepdims=True)


def bilateral(u, tonal, spatial):
    def weight(p, q):
        far = (p[0] - q[0]) ** 2 + (p[1] - q[1]) ** 2
        return np.exp(-np.mean((u[p] - u[q]) ** 2) / (2 * tonal**2) - far / (2 * spatial**2))

    return _normalised(u, weight)


def nl_means(u, sigma, radius, search=np.inf):
    span = range(-radius, radius + 1)
    disc = [(dy, dx) for dy in span for dx in span if dy * dy + dx * dx <= radius**2]
    patch = {
        (y, x): np.array([mirrored(np.atleast_3d(u), y + dy, x + dx) for dy, dx in disc])
        for y, x in np.ndindex(u.shape[:2])
    }

    def weight(p, q):
        near = max(abs(p[0] - q[0]), abs(p[1] - q[1])) <= search
        return near * np.exp(-((patch[p] - patch[q]) ** 2).mean(axis=1).sum() / (2 * sigma**2))

    return _normalised(u, weight)


def guided(v, radius, eps):
    """Each pixel's row is the mean of the ridge regressions of the windows around it."""
    index, span = np.arange(v.size).reshape(v.shape), range(-radius, radius + 1)
    windows = [
        np.array([mirrored(index, y + dy, x + dx) for dy in span for dx in span])
        for y, x in np.ndindex(v.shape)
    ]
    S, v = np.zeros((v.size, v.size)), v.ravel()
    for i, around in enumerate(windows):
        for k in around:
            values = v[windows[k]]
            fit = 1 + (v[i] - values.mean()) * (values - values.mean()) / (values.var() + eps)
            np.add.at(S[i], windows[k], fit / len(around) ** 2)
    return S


def inpainting_step(L, mask):
    C = np.diag(mask.ravel().astype(float))
    return np.linalg.solve(C - (np.eye(len(C)) - C) @ L, C)


def flow(f1, f2, alpha, lam=None, epsilon=0.01):
    """S, and the normal flow."""
    gradient, change = np.zeros((*f1.shape, 2)), np.zeros((*f1.shape, 1))
    for y, x in np.ndindex(f1.shape):
        cube = np.array(
            [[[mirrored(f, y + j, x + i) for i in (0, 1)] for j in (0, 1)] for f in (f1, f2)]
        )
        gradient[y, x] = np.diff(cube, axis=2).mean(), np.diff(cube, axis=1).mean()
        change[y, x] = np.diff(cube, axis=0).mean()

    def nagel(J):
        return ((np.trace(J) + lam**2) * np.eye(2) - J) / (np.trace(J) + 2 * lam**2)

    A = homogeneous(f1) if lam is None else anisotropic(f1, nagel, 0.4)
    B = -alpha * np.kron(A, np.eye(2))
    for i, g in enumerate(gradient.reshape(-1, 2)):
        B[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] += np.outer(g, g)
    confidence = (gradient**2).sum(axis=2, keepdims=True) + epsilon**2
    return np.linalg.solve(B, np.diag(np.repeat(confidence, 2))), -change * gradient / confidence
