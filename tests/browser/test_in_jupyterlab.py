"""The panels in real JupyterLab, used with the mouse."""

import io

import numpy as np
import pytest
import tifffile
from lab import Lab
from matplotlib import colormaps
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import echo_widgets as ew


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture
def lab(server):
    yield server
    assert server.errors == []


def show(lab, call):
    return lab.run(f"import echo_widgets as ew\np = ew.{call}\np")


def seen(lab, index, grid=(256, 256)):
    """A canvas, at one pixel for each of the image's."""
    lab.settle()
    pixels = lab.pixels(index)
    factor = len(pixels) // grid[0]
    small = pixels[::factor, ::factor]
    assert_array_equal(pixels, small.repeat(factor, 0).repeat(factor, 1))  # crisp squares
    assert (small[..., 3] == 255).all()
    return small[..., :3].astype(float)


def assert_shows_image(lab, index, image):
    assert_allclose(seen(lab, index, image.shape)[..., 0], image.clip(0, 255), atol=0.51)


def assert_shows_echo(lab, index, echo, top=None):
    levels = np.rint(255 * echo.clip(0) / (top or echo.max())).astype(int)
    # One step of the colour map is up to 5 levels of a channel.
    assert_allclose(
        seen(lab, index, echo.shape), 255 * colormaps["inferno"](levels)[..., :3], atol=6
    )


def test_hover_pin_slide_zoom_and_reload(lab):
    page, f = show(lab, "explore()"), ew.samples.head()
    box = page.locator(".ew-panel").bounding_box()
    assert box["y"] + box["height"] < 740  # all of it is on a 1366×768 screen

    page.mouse.move(*lab.place(0, 90, 70), steps=8)
    lab.settle()
    x, y = lab.value("[p.x, p.y]")
    assert abs(x - 90) <= 1 and abs(y - 70) <= 1
    S = ew.nonlinear_diffusion(f)
    assert_shows_image(lab, 0, f)
    assert_shows_echo(lab, 2, S.source(x=x, y=y))
    assert_shows_echo(lab, 3, S.drain(x=x, y=y))

    page.mouse.click(*lab.place(0, 90, 70))
    page.mouse.move(*lab.place(0, 200, 200))
    page.keyboard.press("ArrowRight")
    lab.settle()
    assert lab.value("[p.x, p.y, p.pinned]") == [x + 1, y, True]

    for share in (0.1, 0.95, 0.75):
        lab.slide("lam", share, steps=25)
    lab.settle()
    lam = float(page.locator(".ew-is-lam input").input_value())
    assert 8 < lam < 13 and lab.value("p.lam") == lam
    page.locator(".ew-is-t input").fill("42")
    page.keyboard.press("Enter")
    S = ew.nonlinear_diffusion(f, 42, lam=lam)
    assert_shows_image(lab, 1, S.result)

    lab.command("docmanager:save")
    page.wait_for_timeout(1000)
    page.reload()
    lab.wait_for_kernel()
    page.wait_for_selector(".ew-view canvas")
    page.wait_for_timeout(1000)
    assert_shows_image(lab, 0, f)
    assert_shows_echo(lab, 2, S.source(x=x + 1, y=y))

    page.locator(".ew-is-lam input").fill("-1")
    page.keyboard.press("Enter")
    assert "lam must be a finite number above 0" in page.locator(".ew-error").inner_text()
    page.get_by_role("button", name="Reset").click()
    page.mouse.move(*lab.place(1, 128, 128))
    for _ in range(2):
        page.mouse.wheel(0, -100)
    lab.settle()
    left, top, width, height = lab.value("p.window")
    assert (width, height) == (128, 128)
    assert_shows_image(lab, 0, f[top : top + 128, left : left + 128])


def test_painting_a_mask_changes_the_result(lab):
    page = show(lab, "explore('camera', 'inpainting', model='homogeneous', density=0.005)")
    before, count = seen(lab, 1), lab.value("int(p.echoes.mask.sum())")
    page.locator(".ew-is-tool select").select_option(label="Paint mask")
    lab.drag(lab.place(0, 40, 60), lab.place(0, 200, 60))
    after = seen(lab, 1)
    mask = np.array(lab.value("p.echoes.mask.tolist()"))
    assert mask[60, 45:195].all() and mask.sum() > count + 1000
    assert np.abs(after - before).max() > 50
    assert_shows_image(lab, 1, ew.inpainting(ew.samples.camera(), mask, model="homogeneous").result)
    page.locator(".ew-is-tool select").select_option(label="Erase mask")
    lab.drag(lab.place(0, 40, 60), lab.place(0, 120, 60))
    lab.settle()
    assert not lab.value("bool(p.echoes.mask[60, 45:115].any())")


def test_a_comparison_has_one_cursor_and_a_joint_scale(lab):
    page, f = show(lab, "compare('homogeneous', 'bilateral')"), ew.samples.head()
    page.mouse.move(*lab.place(1, 100, 150), steps=5)
    lab.settle()
    pixel = lab.value("dict(x=p.x, y=p.y)")
    assert abs(pixel["x"] - 100) <= 1
    echoes = [S.drain(**pixel) for S in (ew.homogeneous_diffusion(f), ew.bilateral(f))]
    for index, echo in enumerate(echoes):
        assert_shows_echo(lab, index, echo, top=np.max(echoes))


def test_dragging_k_and_epsilon(lab):
    page = show(lab, "explore_compression(size=64, diffusivity='weickert', lam=5, t=900, k=20)")

    def marker():
        box = page.locator(".ew-plot .object_grp").last.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def spectrum():
        return max(
            page.locator(".ew-plot path.line").evaluate_all(
                "s => s.map(e => e.getAttribute('d') || '')"
            ),
            key=len,
        )

    echo, place, curve = seen(lab, 1, (64, 64)), marker(), spectrum()
    lab.slide("k", 0.8)
    assert not np.array_equal(seen(lab, 1, (64, 64)), echo)
    assert marker()[0] > place[0] + 100 and spectrum() == curve
    k = lab.value("p.k")
    lab.drag(marker(), (marker()[0] - 80, marker()[1]))
    lab.settle()
    assert 20 < lab.value("p.k") < k - 50
    assert int(page.locator(".ew-is-k input").input_value()) == lab.value("p.echoes.rank")
    lab.slide("exclude", 0.3)
    lab.settle()
    assert spectrum() != curve and lab.value("int(p.echoes.excluded.sum())") > 10
    lab.canvas(8).click()
    lab.settle()
    assert lab.value("p.vector") == 5
    assert page.get_by_text("Left singular vector 5").is_visible()


def test_uploads_and_downloads(lab):
    page, upright = show(lab, "explore()"), ew.samples.camera()[:, :128]

    def upload(name, content):
        with page.expect_file_chooser() as chooser:
            page.locator(".ew-upload-image").click()
        chooser.value.set_files({"name": name, "mimeType": "image/png", "buffer": content})
        lab.settle()

    file, exif = io.BytesIO(), Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(upright).astype(np.uint8)).save(file, "JPEG", quality=98, exif=exif)
    upload("phone.JPG", file.getvalue())
    assert np.abs(seen(lab, 0, upright.shape)[..., 0] - upright).mean() < 2

    file, sliver = io.BytesIO(), (300 + upright).astype(np.uint16)
    tifffile.imwrite(file, sliver)
    upload("<b>scope</b>.tif", file.getvalue())
    stretched = (sliver - sliver.min()) / np.ptp(sliver) * 255
    assert_shows_image(lab, 0, stretched)
    assert "<b>scope</b>.tif" in page.locator(".ew-status").inner_text()

    upload("<i>notes.png", b"no image")
    assert "<i>notes.png" in page.locator(".ew-error").inner_text()
    assert_shows_image(lab, 0, stretched)

    page.locator(".ew-save select").select_option(label="Source echo as .npy")
    with page.expect_download() as download:
        page.locator(".ew-link").click()
    expected = ew.nonlinear_diffusion(stretched).source(**lab.value("dict(x=p.x, y=p.y)"))
    assert_allclose(np.load(download.value.path()), expected, atol=1e-7)
