"""Settings for the tests and the notebooks alike."""

import os
import shutil
import tempfile


def pytest_addoption(parser):
    parser.addoption("--require-browser", action="store_true", help="fail if Chromium is missing")


def pytest_configure(config):
    """Never read or fill the user's cache of compressions. Workers and kernels inherit this."""
    if not hasattr(config, "workerinput"):
        os.environ["ECHO_WIDGETS_CACHE"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collectstart(collector):
    if collector.path.suffix == ".ipynb":
        collector.skip_compare += ("stderr",)  # progress bars, and the notice about compiling
