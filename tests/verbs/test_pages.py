"""The report and the reproduction, in a real browser."""

import json

import numpy as np
import pytest
from processes import run

import meshmpc
from meshmpc.figures.drawing import MOST_POINTS, grid, trace

NAME = "<script>alert(1)</script>$\\x$,=A1"


def images_loaded(page):
    return page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth > 0)")


@pytest.mark.usefixtures("brief_comparison")
def test_the_report_opens_and_names_stay_text(tmp_path, page):
    data = meshmpc.load("academic").to_dict() | {"name": NAME}
    data["network"] = {"shape": "edges", "edges": [[NAME, "b"]], "agent": data["network"]["agent"]}
    meshmpc.train(data, tmp_path, steps=300, runtime="local")
    page.goto(meshmpc.report(tmp_path).as_uri())
    assert page.inner_text("h1") == f"meshmpc run: {NAME}"
    assert page.inner_text("h1 + #verdict.trusted h2") == "Verdict: better than at the start."
    assert images_loaded(page) == [True] * 5
    assert page.inner_text("summary") == f"Agent {NAME}"
    block, start, learned = page.locator("details tr").nth(1).locator("td").all_inner_texts()
    assert (block, start.split()) == ("A", ["1", "0.25", "0", "1"])
    expected = meshmpc.Policy.read(tmp_path).blocks(NAME)["A"].ravel()
    np.testing.assert_allclose(np.array(learned.split(), float), expected, rtol=1e-3)
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_long_series_is_thinned_without_losing_its_peak():
    _, ((axes,),) = grid(1)
    trace(axes, np.arange(20_000), np.arange(20_000) == 12_345)
    drawn = axes.lines[0].get_ydata()
    assert len(drawn) <= MOST_POINTS
    assert drawn.max() == 1


def test_quick_reproduction_makes_every_figure(tmp_path, reference, page):
    done = run("reproduce", "--quick", "--out", tmp_path, "--reference", reference, "--json")
    assert done.returncode == 0, done.stderr
    page.goto((tmp_path / "index.html").as_uri())
    assert images_loaded(page) == [True] * 8
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    results = {what: ours for what, ours, _ in json.loads(done.stdout)["results"]}
    assert float(results["academic, distributed, 100 steps"]) < float(
        results["academic, nominal MPC"]
    )
