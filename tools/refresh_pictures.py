"""Take the README's screenshot in JupyterLab, and draw the gallery.

python -m tools.refresh_pictures
"""

import tempfile
from pathlib import Path

from PIL import Image

import echo_widgets as ew
from tests.browser.lab import Lab

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with Lab(folder) as lab:
            page = lab.run("import echo_widgets as ew\new.explore()")
            page.locator(".ew-panel").screenshot(path=PICTURES / "explorer.png")
        for n in ew.figure():
            with ew.figure(n) as panel:
                panel.save(path := Path(folder) / "figure.png", dpi=100)
            Image.open(path).save(PICTURES / f"figure-{n:02}.webp", quality=88)
