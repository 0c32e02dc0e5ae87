"""Finding a table's signals by their names."""

from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.names import name_and_unit, position


class Headed:
    """The names and units of a table's columns, or of the tags of a table in long form."""

    path: Path
    headers: list[list[str]]  # each may name them, the likeliest first
    _units: list[str]

    @property
    def labels(self) -> list[str]:
        """The header's cells, or none."""
        return self.headers[0] if self.headers else []

    @property
    def names(self) -> list[str]:
        return [name_and_unit(label)[0] for label in self.labels]

    @property
    def units(self) -> list[str]:
        return [
            name_and_unit(label)[1] or unit
            for label, unit in zip(self.labels, self._units, strict=False)
        ]

    @property
    def listing(self) -> str:
        return ", ".join(filter(None, self.labels[:30])) or "no names"

    def look_for(self, name: str) -> int | None:
        try:
            found = (position(header, name) for header in self.headers)
            return next((at for at in found if at is not None), None)
        except ValueError as error:
            raise InputError(self.path, f"{error}, among {self.listing}") from None

    def find(self, name: str) -> int:
        if (found := self.look_for(name)) is None:
            raise InputError(self.path, f"holds {self.listing}; none is called {name!r}")
        return found
