"""The manual's pictures of the two pages: a fit's, and the operator's. It needs Chromium.

python benchmarks/pages_drawn.py [FOLDER]
"""

import base64
import re
import sys
import tempfile
from pathlib import Path

import common  # noqa: F401
import yaml
from playwright.sync_api import sync_playwright
from processes import ROOT, program, serving, wait_for

import meshmpc

if __name__ == "__main__":
    tutorial = (ROOT / "docs/tutorial.md").read_text()
    draft = yaml.safe_load(re.findall(r"<<'END'\n(.*?)\nEND", tutorial, re.DOTALL)[0])
    with tempfile.TemporaryDirectory() as folder:
        log = meshmpc.step_test("tanks", 0.5, Path(folder, "log.csv"), steps=150).record
        text = meshmpc.fit(draft, log, Path(folder, "fitted.yaml")).page.read_text()
    Path(*sys.argv[1:], "fit.png").write_bytes(
        base64.b64decode(re.findall(r'base64,([^"]+)', text)[0])
    )

    with (
        serving("tanks", "--runtime", "local", "--period", 0.25) as api,
        sync_playwright() as playwright,
    ):
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        page.set_viewport_size({"width": 900, "height": 640})
        page.goto(f"{api.url}#agent=south")
        wait_for(lambda: api.status()["step"] > 50)
        api.send("PATCH", "/v1/overrides", {"south": {"level.setpoint": 25, "pump.upper": 4}})
        api.wait_steps(35)
        page.locator("#journal li").first.wait_for()
        page.screenshot(path=Path(*sys.argv[1:], "operator.png"), full_page=True)
