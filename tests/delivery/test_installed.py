"""The package as a user gets it, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
from processes import ROOT, program


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_trains_beside_a_users_own_plant_py(tmp_path, origin):
    def call(*command, **options):
        return subprocess.run(
            command, check=True, stdout=subprocess.PIPE, text=True, **options
        ).stdout

    source, venv, work = tmp_path / "source", tmp_path / "venv", tmp_path / "work"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "runs")
    )
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--wheel", source)
        (requirement,) = source.glob("dist/*.whl")
    else:
        git = [
            program("git"),
            "-C",
            source,
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
        ]
        for words in (["init"], ["add", "."], ["commit", "-m", "test"]):
            call(*git, *words)
        requirement = f"git+{source.as_uri()}"
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        venv / "bin/python",
        "install",
        "--no-deps",
        requirement,
    )
    # The dependencies are borrowed. A path file does not bring the editable install with them.
    (packages,) = venv.glob("lib/*/site-packages")
    assert {path.name.split("-")[0] for path in packages.iterdir()} == {"meshmpc"}
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    work.mkdir()
    for name in ("plant", "mpc", "actors", "protocols"):
        (work / f"{name}.py").write_text("raise RuntimeError('the user has a module of this name')")
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    printed = call(
        venv / "bin/meshmpc", "train", "academic", "--steps", "50", "--json", cwd=work, env=clean
    )
    assert (work / json.loads(printed)["policy"]).is_file()
    assert call(venv / "bin/meshmpc", "report", "runs/academic-1", cwd=work, env=clean)
    assert call(venv / "bin/meshmpc", "init", cwd=work, env=clean)
    short = [venv / "bin/meshmpc", "train", "academic", "--steps", "5"]
    if origin == "git":  # in the clone itself, whose `meshmpc` folder hides the installed one
        assert call(*short, cwd=source, env=clean)
    else:  # a user's module hides one that the actors need
        (work / "threadpoolctl.py").write_text("raise RuntimeError('not the library')")
        failed = subprocess.run(short, cwd=work, env=clean, capture_output=True, text=True)
        assert failed.returncode
        assert "an actor did not start: RuntimeError: not the library" in failed.stderr
