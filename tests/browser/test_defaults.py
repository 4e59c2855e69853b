"""Whatever opens without a control being touched has something to see in each view."""

import pytest

import echo_widgets as ew
from echo_widgets.core.filters.catalogue import CATALOGUE

CALLS = [
    *(f"explore(filter={name!r})" for name in CATALOGUE),
    "compare()",
    *(f"figure({n})" for n in ew.figure()),
]


@pytest.mark.parametrize("call", CALLS)
def test_each_view_shows_something(lab, call):
    lab.show(call)
    assert lab.problems() == []
    lab.python("p.close()")
