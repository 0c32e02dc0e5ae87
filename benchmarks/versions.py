"""Install the package in a new environment, and run `make quick` and a few more tests there.

python benchmarks/versions.py lowest [FOLDER]   # each dependency at the lowest allowed version
python benchmarks/versions.py 3.13 [FOLDER]     # that Python, with the newest dependencies

A Python that is not on the PATH is taken from conda-forge, with micromamba. An environment in a
FOLDER is kept, and used again.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from common import machine, row
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
# `make quick` does not use Typer, FastAPI, Ray, the Prometheus client or the extras. These do.
BEYOND_THE_CORE = [
    "tests/delivery/test_command_line.py",
    "tests/service/test_api.py::test_status_and_description",
    "tests/service/test_bacnet.py",
    "tests/service/test_links.py",
    "tests/service/test_metrics.py",
    "tests/service/test_modbus.py",
]


def lowest_versions() -> list[str]:
    """A pin for each dependency of the package and of the extras that users install."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = [line for name in extras.keys() - {"dev"} for line in extras[name]]
    pins = []
    for requirement in map(Requirement, project["dependencies"] + lines):
        (bound,) = (each.version for each in requirement.specifier if each.operator == ">=")
        pins.append(f"{requirement.name}=={bound}")
    return pins


def interpreter(version: str, folder: Path) -> str | Path:
    found = shutil.which(f"python{version}")
    if found and subprocess.run([found, "-V"], capture_output=True).returncode == 0:
        return found
    if not (folder / "python").exists():
        create = ["micromamba", "create", "-qy", "-p", folder / "python", "-c", "conda-forge"]
        subprocess.run([*create, f"python={version}"], check=True)
    return folder / "python/bin/python"


def passes(case: str, folder: Path) -> bool:
    source, venv = folder / "source", folder / "venv"
    shutil.rmtree(source, ignore_errors=True)
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "__pycache__"))
    python = sys.executable if case == "lowest" else interpreter(case, folder)
    subprocess.run([python, "-m", "venv", venv], check=True)
    pins = lowest_versions() if case == "lowest" else []
    install = [venv / "bin/pip", "install", "--quiet", "--no-compile", "--editable", ".[dev]"]
    subprocess.run([*install, *pins], cwd=source, check=True)
    commands = {
        # With --old-file, make does not install the versions of constraints.txt over these.
        "make quick": ["make", "quick", f"VENV={venv}", f"--old-file={venv}/installed-dev"],
        "beyond the core": [venv / "bin/pytest", "-q", *BEYOND_THE_CORE],
    }
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    codes = {
        name: subprocess.run(command, cwd=source, env=environment).returncode
        for name, command in commands.items()
    }
    for name, code in codes.items():
        row(case, name, "failed" if code else "passed")
    return not any(codes.values())


if __name__ == "__main__":
    print(machine(), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        place = Path(sys.argv[2] if sys.argv[2:] else scratch).resolve()
        sys.exit(not passes(sys.argv[1], place))
