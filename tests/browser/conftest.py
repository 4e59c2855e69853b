from pathlib import Path

import pytest
from lab import Lab, find_chromium
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="session", autouse=True)
def chromium(request):
    with sync_playwright() as driver:
        found = find_chromium() or Path(driver.chromium.executable_path).exists()
    if not found:
        give_up = pytest.fail if request.config.getoption("--require-browser") else pytest.skip
        give_up("Chromium was not found: install it, or set CHROMIUM to its path")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture
def lab(server):
    """The tests of a file share one notebook and kernel, as a user's cells would."""
    server.errors.clear()
    yield server
    assert server.errors == []
