"""Maps of all echoes, tonal optimisation, total variation and coarse-to-fine flow.

python -m benchmarks.maps [--size 256] [--only NAME ...]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cv2
import numpy as np
from scipy import ndimage
from skimage import color, data, registration, restoration

from echo_widgets.core.filters.catalogue import CATALOGUE

from .common import case, digits, duration, ew, paired, table, timed, warm_up

Rows = Iterator[tuple[Any, ...]]


def read(S: Any, *names: str) -> Any:
    maps = ew.echo_maps(S)
    for name in names:
        getattr(maps, name)
    return maps


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def maps(size: int) -> Rows:
    """The errors are measured on exact echoes that the maps have not seen."""
    yield "filter", "one echo", "exact maps", "all maps", "self weight off", "noise gain off"
    f = ew.samples.camera(size)
    builders: dict[str, Callable[[], Any]] = {
        "isotropic PM": partial(case, "isotropic PM", size),
        "EED PM": partial(case, "EED PM", size),
        "homogeneous": partial(ew.homogeneous_diffusion, f),
        "coherence-enhancing": partial(ew.coherence_enhancing_diffusion, ew.samples.lines(size)),
        "total variation": partial(ew.total_variation, f),
    }
    exact = "total", "shift", "covariance"
    pixels = np.random.default_rng(1).choice(f.size, min(512, f.size), replace=False)
    for name, build in builders.items():
        S = build()
        echo, moments = paired(
            partial(S.drain, x=138 * size // 256, y=118 * size // 256), partial(read, S, *exact)
        )
        seconds, m = timed(partial(read, S, *exact, "pixels_averaged"))
        impulses = np.zeros((f.size, len(pixels)), np.float32)
        impulses[pixels, range(len(pixels))] = 1
        echoes = S.T @ impulses
        weight = rms(m.self_weight.flat[pixels] / echoes[pixels, range(len(pixels))] - 1)
        gain = rms(m.noise_gain.flat[pixels] / np.linalg.norm(echoes, axis=0) - 1)
        yield (
            name,
            duration(echo),
            f"{duration(moments)}, {moments / echo:.1f} echoes",
            f"{duration(seconds)}, {seconds / echo:.0f} echoes",
            f"{weight:.1%} (stated {m.self_weight_error:.1%})",
            f"{gain:.1%} (stated {m.noise_gain_error:.1%})",
        )


def dense(size: int) -> Rows:
    """Each filter as its panel opens, at 64×64, against its whole matrix. The worse side counts."""
    yield "filter", "sum", "shift", "covariance", "self weight, RMS", "noise gain, RMS"
    for name in CATALOGUE:
        with ew.explore(filter=name, size=64) as panel:
            S = panel.echoes
        own = np.s_[:: S.components]
        matrix = (S @ np.eye(S.shape[0], dtype=np.float32)[:, own])[own].astype(float)
        errors = np.maximum(
            off(ew.echo_maps(S, "drain"), matrix), off(ew.echo_maps(S, "source"), matrix.T)
        )
        yield name, *(f"{e:.0e}" for e in errors[:3]), *(f"{e:.1%}" for e in errors[3:])


def off(m: Any, rows: Any) -> list[float]:
    """The largest errors of the exact maps, relative above 1, and the RMS of the probed ones."""
    points = np.indices(m.total.shape)[::-1].reshape(2, -1).T
    seen = np.flatnonzero(rows.sum(axis=1) > 1e-9)
    echoes, diagonal = rows[seen], np.diag(rows)[seen]
    total, norms = echoes.sum(axis=1), np.linalg.norm(echoes, axis=1)
    centre = echoes @ points / total[:, None]
    squares = echoes @ np.einsum("ij,ik->ijk", points, points).reshape(-1, 4) / total[:, None]
    spread = squares - np.einsum("ij,ik->ijk", centre, centre).reshape(-1, 4)
    pairs = (m.total, total[:, None]), (m.shift, centre - points[seen]), (m.covariance, spread)
    gaps = [(found.reshape(len(rows), -1)[seen] - true, true) for found, true in pairs]
    scales = np.maximum(np.abs(diagonal), norms**2 / np.abs(echoes).sum(axis=1))
    return [
        *((np.abs(gap).max(1) / np.abs(true).max(1).clip(1)).max() for gap, true in gaps),
        rms((m.self_weight.flat[seen] - diagonal) / scales),
        rms(m.noise_gain.flat[seen] / norms - 1),
    ]


def covariance(size: int) -> Rows:
    yield "homogeneous diffusion, t = 8", "exact maps", "largest distance from 2t"
    for side in (size, 4 * size):
        S = ew.homogeneous_diffusion(np.zeros((side, side)))
        seconds, m = timed(partial(read, S, "covariance"))
        inside = slice(min(40, side // 2 - 1), -min(40, side // 2 - 1))
        error = np.abs(m.covariance[inside, inside] - 16 * np.eye(2)).max()
        yield f"{side}×{side}", duration(seconds), f"{error / 16:.2%}"


def tonal(size: int) -> Rows:
    yield "homogeneous inpainting", "tonal optimisation", "MSE before", "MSE after"
    f = ew.samples.camera(size)
    masks = {"random": ew.masks.random(f.shape, 0.05), "Laplacian": ew.masks.laplacian(f, 0.05)}
    for name, mask in masks.items():
        S = ew.inpainting(f, mask, model="homogeneous")
        echo, seconds = paired(
            partial(S.drain, x=size // 2, y=size // 2), partial(ew.tonal_optimisation, S, f)
        )
        errors = (rms(S @ g.ravel() - f.ravel()) ** 2 for g in (f, ew.tonal_optimisation(S, f)))
        time = f"{duration(seconds)}, {seconds / echo:.0f} echoes"
        yield f"{name} mask, 5 %", time, *map(digits, errors)


def variation(size: int) -> Rows:
    """The last column is how far Chambolle's iteration moved in its second half."""
    yield "weight", "total_variation", "RMS from Chambolle's", "which is converged to"
    f = ew.samples.camera(size // 2)
    f += np.random.default_rng(0).normal(0, 15, f.shape)
    for weight in (5, 20, 100):
        seconds, S = timed(partial(ew.total_variation, f, weight))
        half, theirs = (
            restoration.denoise_tv_chambolle(f, weight, eps=0, max_num_iter=n * weight)
            for n in (150, 300)
        )
        errors = rms(S.result - theirs), rms(half - theirs)
        yield weight, f"{duration(seconds)}. {S.notes[0]}", *map(digits, errors)


def squares(size: int) -> Rows:
    yield "inpainting of 48×48 pixels from 5 %", "largest distance from dense least squares"
    f = ew.samples.camera(48)
    mask = ew.masks.random(f.shape, 0.05)
    for model in ("homogeneous", "nonlinear", "edge-enhancing"):
        S = ew.inpainting(f, mask, model=model)
        best = np.linalg.lstsq(S @ np.eye(f.size)[:, mask.ravel()], f.ravel())[0]
        yield model, f"{np.abs(ew.tonal_optimisation(S, f)[mask] - best).max():.1e}"


def shift(size: int) -> Rows:
    yield "gravel, moved by 8 pixels", "mean endpoint error"
    gravel = data.gravel().astype(float)
    crop = np.s_[16 : 16 + size, 16 : 16 + size]
    for dx, dy in ((8, 0), (-5.5, 5.8)):
        frames = gravel[crop], ndimage.shift(gravel, (dy, dx))[crop]
        for model in ("horn-schunck", "nagel-enkelmann"):
            found = ew.optic_flow(*frames, model=model, levels=None).result
            yield f"({dx}, {dy}), {model}", f"{np.linalg.norm(found - (dx, dy), axis=2).mean():.2g}"


def flow(size: int) -> Rows:
    yield "stereo motorcycle pair", "time", "mean endpoint error", "median"
    left, right, disparity = data.stereo_motorcycle()
    crop = np.s_[: 2 * size, : 3 * size]
    f1, f2 = (255 * color.rgb2gray(frame)[crop] for frame in (left, right))
    truth = np.stack([-disparity, np.zeros_like(disparity)], axis=-1)[crop]

    def ours(alpha: float, **options: Any) -> Callable[[], Any]:
        return lambda: ew.optic_flow(f1, f2, alpha, levels=None, **options).result

    def tvl1() -> Any:
        return np.stack(registration.optical_flow_tvl1(f1 / 255, f2 / 255)[::-1], axis=-1)

    frames = [frame.round().astype(np.uint8) for frame in (f1, f2)]
    methods = {
        "no motion": lambda: 0,
        "Horn–Schunck, α = 10": ours(10),
        "Horn–Schunck, α = 300": ours(300),
        "Nagel–Enkelmann, α = 300": ours(300, model="nagel-enkelmann"),
        "scikit-image's `optical_flow_tvl1`": tvl1,
        "OpenCV's Farnebäck, tuned": partial(
            cv2.calcOpticalFlowFarneback, *frames, None, 0.8, 20, 31, 10, 7, 1.5, 0
        ),
    }
    for name, method in methods.items():
        seconds, found = timed(method)
        errors = np.linalg.norm(found - truth, axis=2)[np.isfinite(disparity[crop])]
        yield name, duration(seconds), digits(errors.mean()), digits(np.median(errors))


def main() -> None:
    every = maps, dense, covariance, tonal, squares, variation, shift, flow
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    warm_up()
    for name in options.only:
        rows = parts[name](options.size)
        table(next(rows), rows)


if __name__ == "__main__":
    main()
