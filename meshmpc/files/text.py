"""The one place where users' files become text."""

import codecs
import os
from pathlib import Path

from meshmpc.errors import InputError
from meshmpc.files.limits import MAX_FILE_BYTES

_WIDE = str.maketrans("．－＋−", ".-+-")  # float() reads wide digits by itself
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES, whole: bool = True) -> bytes:
    """Unless `whole`, just the file's start."""
    try:
        with path.open("rb") as file:
            too_large = whole and os.fstat(file.fileno()).st_size > limit
            raw = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(path, "there is no such file") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(path, f"cannot be read: {reason}") from None
    if too_large or (whole and len(raw) > limit):
        raise InputError(path, f"is larger than the limit of {limit // 2**20} MiB")
    return raw


def read_text(path: Path, limit: int = MAX_FILE_BYTES, legacy: bool = False) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ends. With `legacy`, else Windows-1252."""
    raw = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if legacy and encoding == "utf-8":  # its digits are right in any code page
            return _with_plain_ends(raw.decode("cp1252", errors="replace"))
        line = raw.count(b"\n", 0, error.start) + 1
        cause = f"byte 0x{raw[error.start]:02x} is not {encoding.upper()}; save the file as UTF-8"
        raise InputError(f"{path}, line {line}", cause) from None
    return _with_plain_ends(text)


def _with_plain_ends(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def number(text: str) -> float | None:
    """The number that a text spells, in any of the usual ways, or None."""
    plain = text.translate(_WIDE).strip().lower().replace("∞", "inf")
    try:
        return float(plain.replace(".inf", "inf").replace(".nan", "nan"))
    except ValueError:
        return None
