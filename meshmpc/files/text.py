"""The one place where users' files become text."""

import codecs
import io
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_FILE_BYTES, MAX_LINE

_WIDE = str.maketrans("．－＋−", ".-+-")  # float() reads wide digits by itself
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
BLOCK = 2**17  # characters of a table that are cut into cells at once


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """The digits of a table that is not Unicode are right in any code page."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("meshmpc.cp1252", _as_windows_1252)


@contextmanager
def _opened(path: Path, limit: int | None) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb") as file:
            _check_size(path, os.fstat(file.fileno()).st_size, limit)
            yield file
    except InputError:
        raise
    except UnicodeDecodeError as error:
        cause = f"is not whole {error.encoding.upper()} ({error.reason}); save the file as UTF-8"
        raise InputError(path, cause) from None
    except FileNotFoundError:
        raise InputError(path, "there is no such file") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(path, f"cannot be read: {reason}") from None


def _check_size(path: Path, size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise InputError(path, f"is larger than the limit of {limit // 2**20} MiB")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES, whole: bool = True) -> bytes:
    """Unless `whole`, just the file's start."""
    with _opened(path, limit if whole else None) as file:
        raw = file.read(limit + 1)
    _check_size(path, len(raw), limit if whole else None)
    return raw


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ends."""
    raw = read_bytes(path, limit)
    try:
        text = raw.decode(encoding := _encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        cause = f"byte 0x{raw[error.start]:02x} is not {encoding.upper()}; save the file as UTF-8"
        raise InputError(f"{path}, line {line}", cause) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_blocks(path: Path, limit: int) -> deque[str]:
    """A table's text in blocks of whole lines, which a reader can let go of one by one.

    It may be Windows-1252 too.
    """
    blocks, size = deque[str](), 0
    with _opened(path, limit) as file:
        text = io.TextIOWrapper(file, _encoding(file.peek(4)), "meshmpc.cp1252")
        while block := text.read(BLOCK):
            if len(rest := text.readline(MAX_LINE)) == MAX_LINE:
                raise InputError(path, f"has a line past the limit of {MAX_LINE:,} characters")
            blocks.append((block + rest).lstrip("\ufeff").rstrip("\x1a"))
            _check_size(path, size := size + len(blocks[-1]), limit)
    return blocks or deque([""])


def number(text: str) -> float | None:
    """The number that a text spells, in any of the usual ways, or None."""
    plain = text.translate(_WIDE).strip().lower().replace("∞", "inf")
    try:
        return float(plain.replace(".inf", "inf").replace(".nan", "nan"))
    except ValueError:
        return None
