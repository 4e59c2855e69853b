"""What the paper proves about these three, beyond the shared suite."""

import dense
import numpy as np
import pytest
from cases import mask_for, moved, picture
from numpy.testing import assert_allclose, assert_array_equal

import echo_widgets as ew


@pytest.mark.parametrize("method", ["kacanov", "parabolic"])
@pytest.mark.parametrize("model", ["nonlinear", "edge-enhancing"])
def test_inpainting_converges_to_a_steady_state_with_echoes_on_the_mask(model, method):
    f = picture((12, 14))
    mask = mask_for(f)
    S = ew.inpainting(np.where(mask, f, np.nan), mask, model=model, method=method, tol=1e-7)
    assert S.converged
    operator = dense.isotropic if model == "nonlinear" else dense.edge_enhancing
    L = operator(S.result, "charbonnier", 0.8, 1, *[0.4] * (model != "nonlinear"))
    assert_allclose(dense.inpainting_step(L, mask) @ f.ravel(), S.result.ravel(), atol=1e-3)
    assert_allclose(S @ f.ravel(), S.result.ravel(), atol=5e-3)
    assert not (S @ np.eye(f.size))[:, ~mask.ravel()].any()
    assert not S.drain(x=5, y=5)[~mask].any()


def test_inpainting_says_when_it_has_not_converged():
    f = picture((12, 14))
    S = ew.inpainting(f, mask_for(f), max_iterations=2)
    assert (S.converged, S.iterations) == (False, 2)


def test_an_oscillating_iteration_is_damped():
    """Plain Kačanov steps swing here for ever."""
    assert ew.inpainting(ew.samples.astronaut(), ew.masks.random((256, 256), 0.05)).converged


def test_a_full_mask_and_a_single_pixel():
    f, one = picture((5, 6)), np.arange(30).reshape(5, 6) == 7
    assert_allclose(ew.inpainting(f, np.ones((5, 6))).result, f)
    assert_allclose(ew.inpainting(f, one).result, f.flat[7])


def test_osmosis_tends_to_rank_one_and_the_scaled_guidance():
    f, v = picture((9, 8)), picture((9, 8), seed=3).T.reshape(9, 8)
    for t in (1e6, np.inf):
        S = ew.osmosis(f, v, t=t)
        assert_allclose(S.result, f.mean() / v.mean() * v, rtol=1e-6)
        assert np.linalg.svd(S @ np.eye(72), compute_uv=False)[1] < 1e-5


def test_the_steady_state_of_a_drift_with_a_curl():
    drift = np.random.default_rng(0).uniform(-1, 1, (7, 8, 2))
    steady, late = (ew.osmosis(picture((7, 8)), drift=drift, t=t) for t in (np.inf, 1e6))
    assert_allclose(steady.result, late.result, rtol=1e-5)


def test_cutting_the_drift_removes_a_shadow():
    shadowed, line = ew.samples.shadow(96)
    u = ew.osmosis(shadowed + 1, drift=ew.drift_field(shadowed + 1, line), t=np.inf).result
    truth = ew.samples.coffee(96).ravel()
    assert (
        np.corrcoef(u.ravel(), truth)[0, 1]
        > 0.97
        > 0.85
        > np.corrcoef(shadowed.ravel(), truth)[0, 1]
    )


def test_flow_is_s_times_the_normal_flow():
    f = picture((8, 9))
    matrix, normal = dense.flow(f, moved(f), 10)
    assert_allclose(ew.normal_flow(f, moved(f)), normal, atol=1e-12)
    assert_allclose(
        ew.optic_flow(f, moved(f), 10).result.ravel(), matrix @ normal.ravel(), atol=1e-7
    )
    assert_array_equal(ew.optic_flow(f, f).result, 0)
