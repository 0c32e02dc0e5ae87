"""A run's folder. docs/commands.md describes each file."""

import csv
import io
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import Array
from meshmpc.mpc.parameters import Parameters, flatten, initial_parameters
from meshmpc.scenario.documents import read_document
from meshmpc.scenario.loading import Scenario
from meshmpc.storage.atomic import replacing, write_text
from meshmpc.storage.checkpoint import has_checkpoint, read_checkpoint, write_checkpoint
from meshmpc.storage.policy import Policy

FORMAT = 1
SUMMARY = ("step", "episode", "cost", "violation", "td_error", "iterations", "residual")


def signal_columns(scenario: Scenario) -> list[str]:
    """Each starts with a word of ours, so that no spreadsheet takes a name for a formula."""
    return [f"{kind}.{agent}.{signal.name}" for kind, agent, signal in scenario.recorded]


def parameter_columns(scenario: Scenario) -> list[str]:
    return [
        f"parameter.{problem.name}.{name}" + "".join(f"[{i + 1}]" for i in index)
        for problem in scenario.problems
        for name, block in initial_parameters(problem).items()
        if name in problem.learned
        for index in np.ndindex(block.shape)
    ]


class _Table:
    """A CSV file that grows by whole, atomic steps."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(columns)
        self._path, self._header = path, header.getvalue().encode()
        self._pending: list[Array] = []
        self.size = 0  # of what is on disk and counts; a crash may have left more

    def add(self, rows: Array) -> None:
        self._pending.append(rows)

    def save(self) -> None:
        with replacing(self._path) as file:
            if self.size and self._path.exists():
                with self._path.open("rb") as old:
                    shutil.copyfileobj(old, file)
                file.seek(min(self.size, file.tell()))
                file.truncate()
            else:
                file.write(self._header)
            for rows in self._pending:
                np.savetxt(file, rows, "%.12g", ",")
            size = file.tell()
        self.size, self._pending = size, []


class RunFolder:
    """The files of one training run."""

    def __init__(self, path: Path, scenario: Scenario) -> None:
        self.path, self._scenario = path, scenario
        self.policy_path, self._checkpoint = path / "policy.json", path / "checkpoint.bin"
        signals = signal_columns(scenario)
        costs = [f"cost.{name}" for name in scenario.names]
        meters = [f"{entry}.{meter}" for meter, entry in scenario.world.accounts]
        self._history = _Table(path / "history.csv", [*SUMMARY, *signals, *costs, *meters])
        self._parameters = _Table(path / "parameters.csv", ["step", *parameter_columns(scenario)])

    def check_empty(self) -> None:
        if any(self.path.iterdir()):
            cause = "is not empty; choose another folder, or continue its run with --resume"
            raise InputError(self.path, cause)

    def describe(self, summary: dict[str, Any]) -> None:
        write_text(self.path / "scenario.yaml", self._scenario.to_yaml())
        self._write_summary(summary)

    def reopen(self) -> dict[str, Any] | None:
        """The newest sound checkpoint, or None if the run stopped before its first."""
        if not has_checkpoint(self._checkpoint):
            if read_summary(self.path)["steps"]:
                raise InputError(self._checkpoint, "is missing, so the run cannot be resumed")
            return None
        saved = read_checkpoint(self._checkpoint)
        self._history.size, self._parameters.size = saved["table_sizes"]
        return saved

    def add_steps(self, rows: Array) -> None:
        """Each row is `SUMMARY`, then readings, inputs, each agent's cost and the meters."""
        self._history.add(rows)

    def add_parameters(self, step: int, parameters: Sequence[Parameters]) -> None:
        problems = self._scenario.problems
        flat = [
            flatten(own, problem.learned) for problem, own in zip(problems, parameters, strict=True)
        ]
        self._parameters.add(np.concatenate([[step], *flat])[None])

    def save(self, state: dict[str, Any], policy: Policy, summary: dict[str, Any]) -> None:
        """The tables go first: the checkpoint says how much of them counts."""
        self._history.save()
        self._parameters.save()
        sizes = [self._history.size, self._parameters.size]
        write_checkpoint(self._checkpoint, state | {"table_sizes": sizes})
        policy.write(self.policy_path)
        self._write_summary(summary)

    def _write_summary(self, summary: dict[str, Any]) -> None:
        content = {"kind": "meshmpc-run", "format": FORMAT, **summary}
        write_text(self.path / "run.json", json.dumps(content, indent=2) + "\n")


def unused_folder(network: Scenario) -> Path:
    stem = "".join(letter if letter.isalnum() else "-" for letter in network.file.name)[:40]
    return next(p for n in range(1, 10**6) if not (p := Path("runs", f"{stem}-{n}")).exists())


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(folder, "is not a run's folder: it has no run.json")
    summary = read_document(path)
    needed = {"format": int, "recipe": str, "seed": int, "steps": int, "target_steps": int}
    for key, kind in needed.items():
        if not isinstance(summary, dict) or not isinstance(summary.get(key), kind):
            raise InputError(f"{path}, {key}", "is missing or damaged")
        if summary["format"] > FORMAT:
            raise InputError(
                path, f"has format {summary['format']}; this meshmpc reads up to {FORMAT}"
            )
    return dict(summary)
