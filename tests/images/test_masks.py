import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from echo_widgets.images import masks


def png(array):
    buffer = io.BytesIO()
    Image.fromarray(array).save(buffer, "PNG")
    return buffer


@given(st.tuples(st.integers(1, 40), st.integers(1, 40)), st.floats(1e-9, 1))
def test_counts(shape, density):
    count = max(1, round(density * (shape[0] * shape[1])))
    impulse = np.zeros(shape)
    impulse[0, 0] = 255
    images = [impulse, np.zeros(shape), np.random.default_rng(0).random((*shape, 3))]
    for mask in [masks.random(shape, density), *(masks.laplacian(f, density) for f in images)]:
        assert (mask.dtype, mask.shape, mask.sum()) == (bool, shape, count)
    grid = masks.regular(shape, density)
    assert grid.any()
    assert abs(grid.sum() - count) <= max(shape) / 2 + 1


def test_random_follows_its_seed():
    sparse = masks.random((30, 30), 0.1)
    assert masks.random((30, 30), 0.2)[sparse].all()
    assert (masks.random((30, 30), 0.1, seed=1) != sparse).any()


def test_regular_is_a_centred_grid():
    expected = np.zeros((20, 30), bool)
    expected[2::5, 2::5] = True
    assert_array_equal(masks.regular((20, 30), 0.04), expected)


def test_density_follows_the_laplacian():
    x = np.arange(128.0)
    mask = masks.laplacian(np.tile(np.cos(np.pi * (x + 0.5) / 128), (128, 1)), 0.2)
    expected = 0.2 * np.pi / 2 * np.abs(np.cos(np.pi * (x + 0.5) / 128))
    assert_allclose(mask.mean(0).reshape(8, 16).mean(1), expected.reshape(8, 16).mean(1), atol=0.02)


def test_a_constant_image_is_covered_evenly():
    mask = masks.laplacian(np.full((128, 128), 9), 0.1)
    assert_allclose(mask.reshape(4, 32, 4, 32).mean((1, 3)), 0.1, atol=0.02)


def test_load():
    known = np.eye(4, 6, dtype=bool)
    painted = np.dstack([np.full((4, 6, 3), 255), 255 * known]).astype(np.uint8)
    for array in (known, known.astype(np.uint8), known.astype(np.uint16), painted):
        assert_array_equal(masks.load(png(array), (4, 6)), known)
    with pytest.raises(ValueError, match=r"\(4, 6\).*\(6, 4\)"):
        masks.load(png(known), (6, 4))
    with pytest.raises(ValueError, match="no known pixel"):
        masks.load(png(known & False))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("density", lambda: masks.random((4, 4), 5)),
        ("density", lambda: masks.regular((4, 4), np.nan)),
        ("shape", lambda: masks.regular((0, 4), 0.5)),
        ("seed", lambda: masks.random((4, 4), 0.5, seed=-1)),
        ("sigma", lambda: masks.laplacian(np.eye(4), 0.5, sigma=-1)),
        ("image", lambda: masks.laplacian(np.ones(4), 0.5)),
    ],
)
def test_errors_name_the_argument(name, call):
    with pytest.raises(ValueError, match=f"{name} must"):
        call()
