"""A wheel and a git URL, each in a new environment away from the checkout.

The package is installed for real. Its dependencies are those of the environment that runs the
tests, which saves minutes and the network.
"""

import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest
from lab import Lab

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.mark.skipif(sys.platform == "win32", reason="it uses the layout of a POSIX environment")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_command_opens_a_working_tour(source, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    (libraries,) = home.glob("lib/python*/site-packages")
    (libraries / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    pip = [home / "bin/python", "-m", "pip", "install", "--no-build-isolation", "--no-index"]
    run(*pip, "--no-deps", "--ignore-installed", package, cwd=tmp_path)
    for folder in ("share", "etc"):  # JupyterLab's pages, extensions and settings
        (home / folder).symlink_to(Path(sys.prefix, folder))
    env = {"PATH": f"{home / 'bin'}:/usr/bin:/bin", "PYTHONPATH": ""}

    with Lab(tmp_path / "work", [home / "bin/echo-widgets"], env) as lab:
        lab.run_notebook(None)
        assert lab.page.title().startswith("1-tour")
        assert lab.python("print(ew.__file__)").startswith(str(libraries))
        assert lab.problems() == []
