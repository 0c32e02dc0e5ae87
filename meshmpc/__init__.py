"""Distributed MPC and Q-learning for networks of coupled systems.

The names in `meshmpc.api` are the public Python API. They are imported on first use, so that an
agent's process does not load what only the driver needs.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from meshmpc.api import *  # noqa: F403

__version__ = "0.1.0"

# In a clone, `actors`, `mpc`, `plant` and `protocols` lie beside this folder and not in it. Python
# and Ray's workers import the clone when they run in it, even if another copy is installed.
if not Path(__file__).with_name("actors").is_dir():
    __path__.append(str(Path(__file__).parents[1]))  # noqa: F405


def __getattr__(name: str) -> Any:
    if name == "__all__" or not (name.startswith("_") or name == "api"):
        api = import_module("meshmpc.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'meshmpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
