"""Where some equipment is, and which of its points stands for which signal."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

Role = Literal[
    "reading",
    "input",
    "readback",
    "manual",
    "disturbance",
    "forecast",
    "price",
    "cost",
    "bill",
    "heartbeat",
]
WRITTEN = ("input", "heartbeat")
SIMULATED = ("reading", "disturbance", "readback", "manual")  # the points that a stand-in fills
PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Credentials:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | None = None  # the certificate that vouches for the other side
    cert: str | None = None
    key: str | None = None

    @staticmethod
    def prefix(name: str | None) -> str:
        return f"MESHMPC_EQUIPMENT_{name.upper()}_" if name else "MESHMPC_EQUIPMENT_"

    @classmethod
    def from_environment(cls, name: str | None = None) -> "Credentials":
        parts = ("USERNAME", "PASSWORD", "CA", "CERT", "KEY")
        return cls(*(os.environ.get(cls.prefix(name) + part) or None for part in parts))

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass(frozen=True)
class Point:
    """A topic, a node, a register or an object. The signal is ``scale * value + offset``."""

    address: str
    field: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    on_change: bool = False  # its last value holds for as long as the link does
    quality: Literal["ua", "da"] | None = None
    tolerance: float | None = None
    location: str | None = None  # its address without the words that say how the value is coded

    def __str__(self) -> str:
        return f"{self.address} [{self.field}]" if self.field else self.address

    def signal(self, value: float) -> float:
        return self.scale * value + self.offset

    def value(self, signal: float) -> float:
        return (signal - self.offset) / self.scale


class Binding(NamedTuple):
    """One point, and the signal that it stands for."""

    role: Role
    agent: str
    signal: str
    position: int  # among the network's readings, inputs, disturbances or agents
    point: Point
    owner: str | None = None  # of a forecast that is for a meter of the network

    @property
    def value_name(self) -> tuple[str, str]:
        """Of a disturbance, a forecast or a price."""
        if self.owner:
            return self.owner, self.signal.removeprefix(f"{self.owner}.")
        return self.agent, self.signal + ".price" * (self.role == "price")


@dataclass(frozen=True)
class Site:
    """One connection to equipment, with its points."""

    url: str
    bindings: Sequence[Binding]
    period: float
    max_age: float | None = None  # if given, the values' own timestamps are held to it as well
    credentials: Credentials = Credentials()
    credentials_name: str | None = None
    agents: Sequence[int] = ()
    is_own: bool = False  # its agents name it themselves, so its link runs where they do
    node: str | None = None  # to which they are pinned
    client_id_prefix: str | None = None

    @property
    def lifetime(self) -> float:
        """The seconds for which an input may wait to be sent. A busy machine needs half of one."""
        return max(self.period, 0.5)

    @property
    def patience(self) -> float:
        """The seconds for which what was sent may go unacknowledged, before the link is ended."""
        return max(self.period, 1.0)

    @property
    def name(self) -> str:
        return f"{self.url} on {self.node}" if self.node else self.url

    @property
    def is_loopback(self) -> bool:
        host = urlsplit(self.url).hostname or ""
        try:
            return ip_address(host).is_loopback
        except ValueError:
            return host == "localhost"

    @property
    def server(self) -> str:
        """The same for all URLs that are known to mean the same."""
        address = urlsplit(self.url)
        host = f"localhost of {self.node or 'the driver'}" if self.is_loopback else address.hostname
        return f"{host}:{address.port or PORTS.get(address.scheme)}"

    def of(self, *roles: str) -> list[Binding]:
        return [each for each in self.bindings if each.role in roles]

    def identity(self, point: Point) -> str:
        return f"{point.location or point} at {self.server}"

    def login(self) -> Credentials:
        """Named credentials that the driver lacked are looked for where the link runs."""
        if self.credentials or not self.credentials_name:
            return self.credentials
        prefix, scheme = Credentials.prefix(self.credentials_name), urlsplit(self.url).scheme
        if not (found := Credentials.from_environment(self.credentials_name)):
            raise ValueError(f"no {prefix}* is set on its node")
        files = found.ca, found.cert, found.key
        if scheme == "mqtt" and any(files):
            raise ValueError(f"its node has certificates in {prefix}*, so it needs mqtts://")
        if scheme == "opc.tcp" and any(files) and not all(files):
            raise ValueError(f"its node must have all of {prefix}CA, _CERT and _KEY, or none")
        return found
