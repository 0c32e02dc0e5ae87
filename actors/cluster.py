"""Starting or joining Ray. An embedded Ray keeps to loopback and contacts nothing outside."""

import contextlib
import logging
import os
import secrets
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

from meshmpc.actors.tls import is_on, ray_settings

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or `uv run` uploads the working folder
}
EMBEDDED = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # one machine: no route look-up, loopback only
    "RAY_AUTH_MODE": "token",
    "RAY_worker_niceness": "0",
    "RAY_memory_monitor_refresh_ms": "0",  # or Ray kills our actors for another program's memory
    "RAY_ROTATION_MAX_BYTES": str(16 * 2**20),
    "RAY_ROTATION_BACKUP_COUNT": "2",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
START_SECONDS = 120.0  # for an actor to start, be it the first time or after a failure
_TOKEN = secrets.token_hex(32)  # Ray reads it once in a process


class ClusterError(RuntimeError):
    """Ray could not be started or joined."""


@contextlib.contextmanager
def cluster(
    address: str | None = None, tls: str | os.PathLike[str] | None = None
) -> Iterator[None]:
    """Keep Ray up for a block: an embedded one, or the cluster at `address`.

    If the program has started Ray already, that is used and left running. `tls` is a folder
    with ca.crt, tls.crt and tls.key.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        if tls and not is_on():
            raise ClusterError("TLS was asked for, but this program has started Ray without it")
        yield
        return
    with contextlib.ExitStack() as stack:
        settings = dict(QUIET)
        if address is None:
            folder = stack.enter_context(_short_folder())
            # Without this file in its HOME, the head asks cloud metadata addresses where it is.
            Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
            private = {"HOME": folder, "PYTHONUSERBASE": site.getuserbase(), "RAY_TMPDIR": folder}
            token = os.environ.get("RAY_AUTH_TOKEN", _TOKEN)
            settings |= EMBEDDED | private | {"RAY_AUTH_TOKEN": token}
        if tls:  # Ray reads these again whenever it opens a channel
            stack.enter_context(_environment(ray_settings(Path(tls))))
        with _environment(settings), _sigterm_kept():
            import ray
            from ray._private import ray_constants

            stack.callback(ray.shutdown)
            if address is None:  # Ray read this when it was imported, which may have been earlier
                stack.callback(
                    setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER
                )
                ray_constants.ENABLE_RAY_CLUSTER = False
            local = {"include_dashboard": False, "object_store_memory": 200 * 2**20, "num_cpus": 1}
            try:
                ray.init(
                    address or "local",
                    logging_level=logging.ERROR,
                    log_to_driver=False,
                    **({} if address else local),  # type: ignore[arg-type]
                )
            except Exception as error:  # Ray raises many kinds
                what = f"join the Ray cluster at {address}" if address else "start Ray"
                raise ClusterError(f"could not {what}: {error}") from error
        yield


def _short_folder() -> "tempfile.TemporaryDirectory[str]":
    """Ray's socket paths must fit in 107 bytes."""
    parent = None if len(tempfile.gettempdir()) <= 16 else "/tmp"
    return tempfile.TemporaryDirectory(prefix="mm", dir=parent, ignore_cleanup_errors=True)


@contextlib.contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _sigterm_kept() -> Iterator[None]:
    """ray.init takes SIGTERM for itself."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
