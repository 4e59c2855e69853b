"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import echo_widgets as ew

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    picture = ew.samples.astronaut(400, colour=True).astype(np.uint8)
    Image.fromarray(picture).save("photo.jpg")
    tifffile.imwrite("scan.tif", picture[..., 0])
    tifffile.imwrite("stack.tif", np.stack([picture[..., 0]] * 5))
    scope = {}
    for code in code_of(page):
        exec(code, scope)
    results = [
        value for value in scope.values() if isinstance(value, ew.Echoes | ew.Panel | np.ndarray)
    ]
    assert results
    for value in results:
        if isinstance(value, ew.Panel) and "closed" not in value.status:
            with value:
                value.wait()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ew.__all__ if not re.search(rf"(ew\.|`){name}\b", text)] == []


def test_the_reference_unfolds_just_the_public_names():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: echo_widgets\.(\w+)$", text, re.M)) == sorted(ew.__all__)


def test_the_tables_at_a_small_size():
    command = [sys.executable, "-X", "utf8", "-m", "benchmarks.tables", "--size", "32"]
    output = subprocess.check_output(command, cwd=ROOT, encoding="utf-8")
    row = next(line for line in output.splitlines() if line.startswith("| isotropic PM"))
    errors = [float(cell.split()[0]) for cell in row.split("|")[2:-1]]
    from benchmarks.common import case

    values = np.linalg.svd(case("isotropic PM", 32) @ np.eye(1024), compute_uv=False)
    best = [np.linalg.norm(values[rank:]) for rank in (5, 13, 26, 51)]
    np.testing.assert_allclose(errors, best, rtol=0.1)
