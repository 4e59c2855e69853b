"""Notebooks, live in the JupyterLab that the echo-widgets command starts.

The others are mostly figures, which test_defaults.py opens. nbval runs them all.
"""

import sys
import urllib.error
import urllib.request

import pytest
from lab import Lab

NOTEBOOKS = ["1-tour.ipynb", "2-smoothing.ipynb", "7-your-own.ipynb", "8-any-filter.ipynb"]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("lab"), [sys.executable, "-m", "echo_widgets"]) as lab:
        yield lab


def test_the_server_asks_for_its_token(lab):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="403"):
        direct.open(f"{lab.url}/api/contents")


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook(lab, name):
    lab.run_notebook(name)
    assert lab.problems() == []
