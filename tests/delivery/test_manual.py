"""The manual's examples run, and its references leave nothing out."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from processes import ROOT
from typer.main import get_command

import meshmpc
from meshmpc.cli.commands import app
from meshmpc.scenario.schema import ScenarioFile

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / "docs" / f"{page}.md").read_text()


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)
    assert found
    return "\n".join(found)


@pytest.mark.parametrize(
    ("page", "language"),
    [
        ("tutorial", "sh"),
        ("api", "python"),
        ("district", "python"),
        ("car-park", "python"),
        ("recipes", "python"),
    ],
)
def test_the_examples_run(tmp_path, page, language):
    shell = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [*shell, blocks(page, language)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert language == "python" or "Verdict: better" in done.stdout


def test_the_scenario_examples_are_sound(tmp_path):
    examples = re.findall(r"```yaml\n(.*?)```", text("scenario"), re.DOTALL)
    assert len(examples) >= 2
    for example in examples:
        (tmp_path / "example.yaml").write_text(example)
        assert meshmpc.check(tmp_path / "example.yaml", period=60).warnings == []


@pytest.mark.parametrize("name", ["tanks", "column", "chargers"])
def test_the_built_ins_are_printed_as_they_are(name):
    assert (ROOT / "meshmpc/scenario/builtin" / f"{name}.yaml").read_text() in text("plants")


def test_the_car_park_is_printed_as_it_is():
    assert (ROOT / "meshmpc/scenario/builtin/car-park.yaml").read_text() in text("car-park")


def test_every_public_name_option_and_key_is_listed():
    def quoted(*pages):
        return set(
            re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", "".join(map(text, pages)))))
        )

    commands, schema = get_command(app).commands, ScenarioFile.model_json_schema()
    options = {o for c in commands.values() for p in c.params for o in p.opts if o.startswith("--")}
    keys = {
        key for part in (schema, *schema["$defs"].values()) for key in part.get("properties", ())
    }
    assert set(meshmpc.__all__) <= quoted("api")
    assert {*commands, *options} <= quoted("commands")
    assert keys <= quoted("scenario", "learning")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_heat_pumps_are_printed_as_they_are():
    assert (ROOT / "meshmpc/scenario/builtin/heat-pumps.yaml").read_text() in text("heat-pumps")
