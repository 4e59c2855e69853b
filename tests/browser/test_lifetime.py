"""A panel after its cell was run again, and after its kernel has gone."""

import nbformat


def test_running_a_cell_again_frees_its_panel(lab):
    def state():
        lab.python("import gc, ipywidgets, psutil, threading; gc.collect()")
        widgets = "sum(isinstance(o, ipywidgets.Box) and bool(o.comm) for o in gc.get_objects())"
        return lab.value(f"[{widgets}, psutil.Process().memory_info().rss]")

    code = "import echo_widgets as ew\new.explore()"
    lab.run(code)
    for _ in range(3):
        lab.rerun(code)
    widgets, memory = state()
    for _ in range(6):
        lab.rerun(code)
    # One panel holds 53 MB of factors.
    assert state()[0] == widgets and state()[1] < memory + 80e6
    assert lab.problems() == []


def test_a_panel_that_a_variable_holds_outlives_its_cell(lab):
    lab.show("explore(size=64)")
    lab.python("kept, S = p, p.echoes")
    lab.show("explore(size=64)")
    assert lab.value("kept.echoes is S and kept is not p")


def test_a_reopened_notebook_shows_the_picture(lab):
    page = lab.show("explore()")
    page.wait_for_selector(".ew-still", state="attached")
    assert not page.locator(".ew-still").is_visible()
    name = page.evaluate(
        "async () => { const {context} = jupyterapp.shell.currentWidget;"
        "await context.save(); return context.path }"
    )
    outputs = nbformat.read(lab.folder / name, 4).cells[0].outputs
    assert sum("image/png" in output.data for output in outputs) == 1  # for GitHub and nbviewer

    page = lab.open(name)  # with a new kernel, which knows no widget
    page.wait_for_timeout(2000)
    assert page.locator(".ew-still").bounding_box()["width"] > 600
    assert "model not found" not in page.locator(".jp-Notebook").inner_text()
    lab.errors.clear()  # JupyterLab logs the missing model
