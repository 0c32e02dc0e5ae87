"""OPC UA's node ids, data types, statuses and certificates."""

import base64
import contextlib
import re
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from asyncua import ua
from asyncua.crypto import uacrypto
from cryptography import x509

from meshmpc.plant.equipment.opcua_rules import NODE_ID

Type = ua.VariantType
WHOLE = {
    Type.Boolean: (0, 1),
    **{
        kind: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        for kind, bits in ((Type.SByte, 8), (Type.Int16, 16), (Type.Int32, 32), (Type.Int64, 64))
    },
    **{
        kind: (0, 2**bits - 1)
        for kind, bits in ((Type.Byte, 8), (Type.UInt16, 16), (Type.UInt32, 32), (Type.UInt64, 64))
    },
}
RANGES = {**WHOLE, Type.Float: (-3.4e38, 3.4e38), Type.Double: (-1.7e308, 1.7e308)}
ABSTRACT = {ua.ObjectIds.Integer: Type.Int32, ua.ObjectIds.UInteger: Type.UInt32}


def namespace_of(address: str) -> int | str:
    """Its index, or its URI."""
    parts = _parts(address)
    return unquote(parts["uri"]) if parts["uri"] else int(parts["index"] or 0)


def node_id(address: str, namespaces: Sequence[str]) -> Any:
    """Raises ValueError if the server lacks its namespace."""
    namespace, (kind, name) = namespace_of(address), _parts(address)["name"].split("=", 1)
    if isinstance(namespace, str):
        if namespace not in namespaces:
            raise ValueError(f"the server has no namespace {namespace}")
        namespace = namespaces.index(namespace)
    read: Any = {"i": int, "s": str, "g": uuid.UUID, "b": base64.b64decode}[kind]
    return ua.NodeId(read(name), ua.Int16(namespace))


def _parts(address: str) -> re.Match[str]:
    parts = NODE_ID.fullmatch(address)
    assert parts
    return parts


def type_to_write(data_type: Any, present: Any) -> Any:
    """A node's own type. One that is abstract or derived has that of its `present` variant."""
    number = data_type.Identifier if data_type and data_type.NamespaceIndex == 0 else None
    if isinstance(number, int) and 0 < number <= Type.String.value:
        return Type(number)
    if present is not None and present.VariantType in RANGES:
        # A node that takes any number may happen to hold a whole one, which must not round ours.
        takes_any = number in (ua.ObjectIds.Number, ua.ObjectIds.BaseDataType)
        if not (takes_any and present.VariantType in WHOLE):
            return present.VariantType
    return ABSTRACT.get(number, Type.Double)


def variant(value: float, kind: Any, present: Any) -> Any:
    """Raises ValueError if the node cannot hold the value."""
    if kind not in RANGES:
        raise ValueError(f"the node's type is {kind.name}, which is no number")
    is_array = present is not None and isinstance(present.Value, list)
    if is_array and len(present.Value) != 1:
        raise ValueError("the node is an array, and an input needs a node of its own")
    (least, most), fitted = RANGES[kind], round(value) if kind in WHOLE else float(value)
    if not least <= fitted <= most:
        raise ValueError(f"the value is outside the range of the node's type, {kind.name}")
    fitted = bool(fitted) if kind == Type.Boolean else fitted
    return ua.Variant([fitted] if is_array else fitted, kind)


def by_content(path: str) -> Any:
    """asyncua goes by a file's name, and takes Kubernetes' .crt and .key for DER."""
    content = Path(path).read_bytes()
    return uacrypto.CertProperties(content, "pem" if b"-----BEGIN" in content else "der")


async def application_uri(path: str) -> str | None:
    """The URI in a certificate, which the other side compares with the one that we give."""
    file = by_content(path)
    certificate = await uacrypto.load_certificate(file.path_or_content, file.extension)
    with contextlib.suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
    return None


def fault(found: Any) -> str | None:
    """Of a data value."""
    good = found.StatusCode is None or found.StatusCode.is_good()
    return None if good else f"the server says {found.StatusCode.name}"


def content(found: Any) -> Any:
    return None if fault(found) or found.Value is None else found.Value.Value
