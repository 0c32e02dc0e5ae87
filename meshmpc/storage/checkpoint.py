"""Checkpoints: MessagePack with arrays, behind a header and a checksum. Never a pickle.

The one before the newest is kept too, in case the newest is damaged after it was written.
"""

import contextlib
import hashlib
import logging
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from meshmpc.errors import InputError
from meshmpc.storage.atomic import replacing

FORMAT = 3  # format 1 differs in ADMM's warm start, and both 1 and 2 in the robust learner's state
_MAGIC = b"meshmpc checkpoint "
_ARRAY = 1


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    body = msgpack.packb(content, default=_pack)
    with replacing(path) as file:
        file.write(b"%b%d %b\n" % (_MAGIC, FORMAT, _digest(body)))
        file.write(body)
        file.flush()
        if _body(path) is not None:  # a damaged file must not push out a sound one
            with contextlib.suppress(OSError):
                path.replace(_previous(path))


def has_checkpoint(path: Path) -> bool:
    return path.exists() or _previous(path).exists()


def read_checkpoint(path: Path) -> dict[str, Any]:
    for candidate in (path, _previous(path)):
        if (body := _body(candidate)) is not None:
            if candidate != path and path.exists():  # else a save was cut between its two renames
                logging.getLogger("meshmpc").warning("%s is damaged; using the one before", path)
            return dict(msgpack.unpackb(body, ext_hook=_unpack, strict_map_key=False))
    raise InputError(path, "is damaged, and so is the one before it")


def _previous(path: Path) -> Path:
    return path.with_name(path.name + ".previous")


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _body(path: Path) -> bytes | None:
    try:
        header, _, body = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    version, _, digest = header.removeprefix(_MAGIC).partition(b" ")
    if not header.startswith(_MAGIC) or digest != _digest(body) or not version.isdigit():
        return None
    if int(version) > FORMAT:
        raise InputError(path, f"has format {int(version)}, but this meshmpc reads up to {FORMAT}")
    return body


def _pack(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return msgpack.ExtType(_ARRAY, msgpack.packb([value.shape, value.astype("<f8").tobytes()]))


def _unpack(code: int, data: bytes) -> Any:
    shape, raw = msgpack.unpackb(data)
    return np.frombuffer(raw, "<f8").reshape(shape).astype(float)
