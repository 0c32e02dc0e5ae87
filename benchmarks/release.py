"""A training step on an embedded Ray, beside that of an earlier commit, in one run.

python benchmarks/release.py COMMIT [STEPS]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import machine, row

TIMED = """
import sys, tempfile, meshmpc
name, recipe, steps = sys.argv[1:]
with tempfile.TemporaryDirectory() as folder:
    print(1000 * meshmpc.train(name, folder, steps=int(steps), recipe=recipe).seconds_per_step)
"""


def installed(commit: str, folder: Path) -> Path:
    source, site = folder / "source", folder / "site"
    subprocess.run(["git", "clone", "-q", Path(__file__).parents[1], source], check=True)
    subprocess.run(["git", "-C", source, "checkout", "-q", commit], check=True)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source]
    subprocess.run(pip, check=True)
    return site


def milliseconds(site: Path | None, *arguments: str) -> float:
    environment = os.environ | ({"PYTHONPATH": str(site)} if site else {})
    # Ray puts the working folder on its workers' path, so that must not be a clone.
    command = [sys.executable, "-P", "-c", TIMED, *arguments]
    return float(
        subprocess.check_output(
            command, env=environment, cwd=site or tempfile.gettempdir()
        ).split()[-1]
    )


if __name__ == "__main__":
    print(machine())
    row("example", "recipe", "earlier, ms", "now, ms", "ratio")
    with tempfile.TemporaryDirectory() as scratch:
        earlier, steps = installed(sys.argv[1], Path(scratch)), (sys.argv[2:] or ["2000"])[0]
        for case in (("academic", "robust"), ("academic", "paper"), ("power", "robust")):
            then, now = (milliseconds(site, *case, steps) for site in (earlier, None))
            row(*case, then, now, now / then)
