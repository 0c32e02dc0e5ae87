"""An owner's peers, and its part in the limits that it shares with them, for the status."""

from collections.abc import Hashable, Iterator

from pydantic import BaseModel

from meshmpc.actors.rationing import Used
from meshmpc.actors.watcher import UP
from meshmpc.protocols.border.health import IN_STEP, PeerReport
from meshmpc.protocols.frames import BORDER
from meshmpc.service.alarms.alarm import Alarm
from meshmpc.service.core import Service

MOST_SKEW = 0.1  # of the period, before it is an alarm
AT_THE_BOUND = 0.95  # of `max_price`


class SignalStatus(BaseModel):
    """At the last step. Its numbers are None unless the peer took part."""

    signal: str
    to: str
    unit: str
    is_ours: bool
    quantity: float | None = None  # as its owner planned it
    price: float | None = None  # what one more unit would cost its reader
    max_price: float
    in_range: bool = True  # at every stage of the plan


class PeerStatus(BaseModel):
    state: str
    cause: str | None
    agreed: bool  # both ends of each edge passed the stopping test at the last step
    skew: float | None  # seconds by which its steps begin before ours
    round_trip: float | None
    drops: int
    signals: list[SignalStatus]


def peers_of(service: Service) -> dict[str, PeerStatus]:
    seen, found = service.observer.seen, {}
    is_up = service.supervisor and service.supervisor.states.get(BORDER) in UP
    reports = seen.border.peers if seen.border and is_up else {}
    unknown = PeerReport("unreachable", "this service's gateway is not running", None, 0, [])
    for peer in seen.scenario.borders.treaty.peers if seen.scenario.borders else ():
        report = reports.get(peer.name, unknown)
        traded, signals = {each.signal: each for each in report.traded}, []
        for edge in peer.edges:
            for each in edge.signals:
                last = traded.get(each)
                signals.append(
                    SignalStatus(
                        signal=each.title,
                        to=each.reader,
                        unit=each.unit,
                        is_ours=each.agent == edge.own,
                        quantity=last and last.planned,
                        price=last and last.price,
                        max_price=each.most_price,
                        in_range=not last or last.in_range,
                    )
                )
        found[peer.name] = PeerStatus(
            state=report.state,
            cause=report.cause,
            agreed=report.state == IN_STEP and all(each.agreed for each in report.traded),
            skew=report.skew and report.skew.ahead,
            round_trip=report.skew and report.skew.round_trip,
            drops=report.drops,
            signals=signals,
        )
    return found


def shares_of(service: Service) -> list[Used]:
    sides = list(service.observer.seen.sides.values())
    return [each for side in sides for each in side.rations]


def peer_faults(service: Service) -> Iterator[tuple[Hashable, Alarm]]:
    border = service.observer.seen.border
    if border and border.fault:
        yield "border", Alarm(kind="peer", text=f"No peer can call: {border.fault}.")
    for name, peer in peers_of(service).items():
        if peer.state != IN_STEP:
            yield ("peer", name), Alarm(kind="peer", text=f"{name} is not in step: {peer.cause}.")
        elif not peer.agreed:
            text = f"The last plan was not agreed with {name}."
            yield ("agreed", name), Alarm(kind="convergence", text=text)
        if peer.skew and abs(peer.skew) > MOST_SKEW * service.options.period:
            text = f"The clock of {name} is {peer.skew:+.3g} s from this one. Run NTP on both."
            yield ("skew", name), Alarm(kind="clock", text=text)
        for each in peer.signals:
            if not each.in_range:
                text = f"The plan for {each.signal} is outside its range. Widen that in both files."
                yield ("range", each.signal, each.to), Alarm(kind="peer", text=text)
            if each.price and abs(each.price) >= AT_THE_BOUND * each.max_price:
                text = f"The price of {each.signal} is at its max_price of {each.max_price:g}."
                yield ("price", each.signal, each.to), Alarm(kind="peer", text=text)
    for share in shares_of(service):
        sign, used = 1 if share.side == "upper" else -1, share.used
        slack = 1e-6 * (abs(share.limit) + abs(share.share))
        if used is not None and sign * (used - share.allowed) > slack:
            text = (
                f"This owner's part of {share.name} is {used:.4g}, past its allowance of "
                f"{share.allowed:.4g}: an input is in manual, or does not follow."
            )
            yield ("share", share.name, share.side), Alarm(kind="shared_limit", text=text)
