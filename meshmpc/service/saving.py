"""Writing the service's state, and knowing whether that worked."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from meshmpc.errors import RunError
from meshmpc.service.state import FILE, State
from meshmpc.storage.checkpoint import write_checkpoint

log = logging.getLogger("meshmpc")


class StateWriter:
    """Hold its `lock` around each write. `fault` says why the last one failed, if it did."""

    def __init__(self, folder: Path | None, on_failure: Callable[[], None]) -> None:
        self._folder, self._on_failure = folder, on_failure
        self.lock = asyncio.Lock()
        self.fault: str | None = None

    @property
    def saved(self) -> bool | None:
        """None without a folder."""
        return None if self._folder is None else not self.fault

    def write_now(self, state: State) -> None:
        if self._folder:
            write_checkpoint(self._folder / FILE, state.to_dict())

    async def write(self, state: State) -> None:
        """Raises `RunError`."""
        if self._folder is None:
            return
        saving = asyncio.to_thread(write_checkpoint, self._folder / FILE, state.to_dict())
        writing = asyncio.ensure_future(saving)
        try:
            await asyncio.shield(writing)
        except RunError as error:
            self._on_failure()
            self._note(str(error))
            raise
        finally:
            await asyncio.wait([writing])  # even when cancelled: two writers would tear the file
        self._note(None)

    def _note(self, fault: str | None) -> None:
        if fault and fault != self.fault:
            log.error("%s", fault)
        elif self.fault and not fault:
            log.info("the state is saved again")
        self.fault = fault
