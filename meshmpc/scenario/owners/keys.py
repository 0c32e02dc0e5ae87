"""The keys `owners` and `border`, and the checks that need no agent to be compiled."""

import ipaddress
import ssl
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from meshmpc.errors import InputError
from meshmpc.files.text import read_text
from meshmpc.scenario.sections import Name, Section, listed
from meshmpc.scenario.validation import suggestion

PEM = "-----BEGIN CERTIFICATE-----"


def host_and_port(address: str) -> tuple[str, int]:
    """Raises ValueError."""
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port and parts.netloc == address and not parts.username:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError(f"must be HOST:PORT, as in west.example:7001, not {address[:60]!r}")


def _address(given: str) -> str:
    host_and_port(given)
    return given


def _rising(ends: list[float]) -> list[float]:
    if not (len(ends) == 2 and -1e15 < ends[0] < ends[1] < 1e15):
        raise ValueError("must be the lowest and then the highest value, as in [0, 100]")
    return ends


Address = Annotated[str, AfterValidator(_address)]


class Owner(Section):
    """One party, with a service of its own."""

    address: Address
    """HOST:PORT, at which its peers reach it."""
    listen: Address | None = None
    """Where it listens, if that is not its address, as behind a router."""
    certificate: Annotated[str, Field(min_length=1, max_length=20_000)] | None = None
    """The PEM file of its certificate. It may be left out only if all are on loopback."""
    agents: Annotated[list[Name], BeforeValidator(listed)] = Field(default=[], max_length=20_000)
    """Of another owner, an owner's file lists only those with a signal at the border."""


class BorderSignal(Section):
    """A signal that an agent of another owner reads. Both owners' files have the same entry."""

    signal: Annotated[str, Field(max_length=201)]
    """AGENT.SIGNAL"""
    to: Name | None = None
    """The agent that reads it. A whole scenario may leave it out."""
    kind: Literal["state", "input", "meter"] | None = None
    unit: Annotated[str, Field(max_length=40)] | None = None
    range: Annotated[list[float], AfterValidator(_rising)] | None = None
    """The lowest and the highest value that it can have."""
    max_price: Annotated[float, Field(gt=1e-15, lt=1e15)] | None = None
    """The most that one unit for one step can be worth to either owner."""
    operating_point: float = 0.0
    """Its value at the reader's operating point, for a model of deviations."""
    usual: float | None = None
    """What the reader assumes until it has heard a value. Left out: the operating point."""


class Border(Section):
    """What crosses between owners."""

    signals: list[BorderSignal] = Field(default=[], max_length=20_000)
    watchdog: Annotated[float, Field(ge=2, le=1000)] = 3
    """Periods within which every owner's equipment goes safe, once its heartbeat has stopped."""
    nesting: Annotated[int, Field(ge=1, le=10)] = 1
    """How deep the top-level meters of all owners together are nested."""


def owner_of(
    owners: Mapping[str, Owner], agents: Collection[str], own: str | None
) -> dict[str, str]:
    """By agent. `agents` are those of the file, which is the owner `own`'s, or else a whole one."""
    if own is not None and own not in owners:
        raise InputError("owner", f"{own!r} is not among `owners`" + suggestion(own, list(owners)))
    found: dict[str, str] = {}
    addresses: dict[tuple[str, int], str] = {}
    for name, each in owners.items():
        if (twin := addresses.setdefault(host_and_port(each.address), name)) != name:
            raise InputError(f"owners.{name}.address", f"is that of {twin} too")
        place = f"owners.{name}.agents"
        for agent in each.agents or (agents if name == own else ()):
            if found.setdefault(agent, name) != name:
                raise InputError(place, f"{agent} belongs to {found[agent]} already")
            if own in (None, name) and agent not in agents:
                raise InputError(
                    place, f"there is no agent {agent!r}" + suggestion(agent, [*agents])
                )
            if own not in (None, name) and agent in agents:
                cause = f"belongs to {name}; the file of {own} has only its own agents"
                raise InputError(f"agents.{agent}", cause)
        if name not in found.values():
            raise InputError(place, "is missing: an owner needs at least one agent")
    for agent in (each for each in agents if owners and each not in found):
        raise InputError(f"agents.{agent}", "has no owner; list it under one of `owners`")
    return found


def with_certificates(owners: Mapping[str, Owner], folder: Path | None) -> dict[str, Owner]:
    """With each file's text in place of its name. Without a `folder`, none may be named."""
    found, seen = dict(owners), dict[bytes, str]()
    for name, each in owners.items():
        place, text = f"owners.{name}.certificate", each.certificate
        if text is None:
            continue
        if PEM not in text:
            if folder is None:
                raise InputError(place, "cannot name a file here; give the certificate's text")
            try:
                text = read_text(folder / text, 20_000)
            except InputError as error:
                raise InputError(place, str(error)) from None
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=_first(text))
            der = ssl.PEM_cert_to_DER_cert(_first(text))
        except (ValueError, OSError, TypeError):
            raise InputError(place, "is not a certificate in PEM form") from None
        if (twin := seen.setdefault(der, name)) != name:
            raise InputError(place, f"is that of {twin} too; each owner needs its own")
        found[name] = each.model_copy(update={"certificate": ssl.DER_cert_to_PEM_cert(der)})
    return found


def check_is_protected(owners: Mapping[str, Owner]) -> None:
    """Either all have a certificate, or none has and all are on this machine."""
    if bare := next((name for name, each in owners.items() if not each.certificate), None):
        for name, each in owners.items():
            far = [a for a in (each.address, each.listen) if a and not _is_loopback(a)]
            if each.certificate or far:
                why = f"{far[0]} is not a loopback address" if far else f"{name} has one"
                raise InputError(f"owners.{bare}.certificate", f"is missing, but {why}")


def _first(text: str) -> str:
    """A file may hold a key or a chain as well, and neither is kept."""
    return PEM + text.partition(PEM)[2].partition("-----")[0] + "-----END CERTIFICATE-----"


def _is_loopback(address: str) -> bool:
    host, _ = host_and_port(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
