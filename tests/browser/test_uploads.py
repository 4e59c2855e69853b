"""Files into and out of a panel in real JupyterLab."""

import io

import numpy as np
import tifffile
from numpy.testing import assert_allclose
from PIL import Image
from seeing import assert_shows_image, seen

import echo_widgets as ew


def test_uploads_and_downloads(lab):
    page, upright = lab.show("explore()"), ew.samples.camera()[:, :128]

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


def test_a_file_of_25_megabytes_arrives_whole(lab, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (5120, 5120), np.uint8)
    tifffile.imwrite(path := tmp_path / "large.tif", noise)
    assert path.stat().st_size > 25 * 2**20
    page = lab.show("explore(None, 'homogeneous', size=256)")
    with page.expect_file_chooser() as chooser:
        page.locator(".ew-upload-image").click()
    chooser.value.set_files(path)
    page.locator(".ew-status").get_by_text("large.tif, 256×256").wait_for()
    lab.python("p.crop = (5056, 5056, 64, 64)")
    assert_shows_image(lab, 0, noise[-64:, -64:])


def test_a_file_dropped_on_the_panel_opens(lab):
    page, f, file = lab.show("explore()"), ew.samples.camera(64).round(), io.BytesIO()
    Image.fromarray(f.astype(np.uint8)).save(file, "PNG")
    dropped = page.evaluate_handle(
        """bytes => {
            const data = new DataTransfer();
            data.items.add(new File([new Uint8Array(bytes)], 'dropped.png'));
            return data;
        }""",
        list(file.getvalue()),
    )
    lab.stage(2).dispatch_event("drop", {"dataTransfer": dropped})
    page.locator(".ew-status").get_by_text("dropped.png").wait_for()
    assert_shows_image(lab, 0, f)
