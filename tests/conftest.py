from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--require-browser", action="store_true", help="fail if Chromium is missing")


@pytest.fixture(scope="session")
def chromium(request):
    from lab import find_chromium
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        found = find_chromium() or Path(driver.chromium.executable_path).exists()
    if not found:
        give_up = pytest.fail if request.config.getoption("--require-browser") else pytest.skip
        give_up("Chromium was not found: install it, or set CHROMIUM to its path")


@pytest.fixture(scope="session")
def outside():
    """The folder of outside images and results, which the project has no licence to ship."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data (../shared/data) is not here")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECHO_WIDGETS_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield
