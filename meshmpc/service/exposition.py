"""The service's metrics as Prometheus gets them. Those of equipment are made from the status."""

import time
from collections.abc import Iterable, Iterator, Sequence

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from meshmpc.actors.watcher import UP
from meshmpc.plant.equipment.causes import kind_of
from meshmpc.protocols.border.health import IN_STEP
from meshmpc.service.alarms.faults import stale
from meshmpc.service.core import Service
from meshmpc.service.status import Status, status

INPUTS = {
    "manual": "1 while the input is in manual.",
    "fixed": "1 while an operator holds it at a value.",
    "waiting": "1 while it is in auto, but lacks what control needs.",
    "delivered": "0 while its writes do not arrive.",
    "following": "0 while its read-back does not follow its command.",
}
METERS = {
    "reading": "The meter's sum at the last step.",
    "bill": "All that it has been charged.",
    "peak": "Its highest reading in this billing period, if that is charged.",
}
PEERS = {
    "in_step": ("in_step", "1 if the peer took part in the last step, in time."),
    "agreed": ("agreed", "1 if both ends passed the stopping test at the last step."),
    "skew_seconds": ("skew", "By how much its steps begin before ours."),
    "round_trip_seconds": ("round_trip", "The shortest of the last eight."),
    "drops": ("drops", "How often it was dropped, since the gateway started."),
}
BORDER_SIGNALS = {
    "quantity": "The signal as its owner planned it at the last step.",
    "price": "What one more unit of it would cost its reader.",
}
SHARES = {
    "guaranteed": ("share", "This owner's share of a limit."),
    "allowed": ("allowed", "What it was allowed at the last step."),
    "used": ("used", "What its inputs came to."),
}


def exposition(service: Service) -> bytes:
    metrics, now = service.observer.metrics, status(service)
    for name, agent in now.agents.items():
        metrics.up.labels(name).set(agent.state in UP)
    metrics.version.set(now.version)
    metrics.period.set(now.period)
    metrics.paused.set(now.paused)
    metrics.learning.set(now.mode == "learning")
    metrics.learning_stopped.set(bool(now.learning_stopped))
    return generate_latest(metrics.registry) + generate_latest(_OfStatus(service, now))


class _OfStatus(Collector):
    """The gauges that are read off the status at each scrape."""

    def __init__(self, service: Service, now: Status) -> None:
        self._now, self._forecasts = now, stale(service, now.points)
        self._step_age = time.monotonic() - service.observer.metrics.stepped_at

    def collect(self) -> Iterator[GaugeMetricFamily]:
        now, signal = self._now, ["agent", "signal"]
        yield _gauge("shadow", "1 while nothing is written.", [], [((), now.shadow)])
        yield _gauge("step_age_seconds", "Time since the last step.", [], [((), self._step_age)])
        safe = (((name,), "safe_input" in each.fallback) for name, each in now.agents.items())
        yield _gauge("on_safe_input", "1 if its last step had no plan to follow.", ["agent"], safe)
        links = (((name,), site.connected) for name, site in now.sites.items())
        yield _gauge("link_up", "1 while the equipment is connected.", ["site"], links)
        yield _gauge(
            "forecast_stale",
            "1 if a forecast or a price has run out.",
            signal,
            self._forecasts.items(),
        )
        for key, text in METERS.items():
            entries = (((name,), getattr(each, key)) for name, each in now.meters.items())
            yield _gauge(f"meter_{key}", text, ["meter"], entries)
        yield from _of_peers(now)
        inputs = {
            (agent, name): vars(each) | {mode: each.mode == mode for mode in ("manual", "fixed")}
            for agent, own in now.agents.items()
            for name, each in own.inputs.items()
        }
        for key, text in INPUTS.items():
            yield _gauge(
                f"input_{key}", text, signal, ((at, each[key]) for at, each in inputs.items())
            )
        points, labels = (
            {(p.agent, p.signal, p.role, p.point): p for p in now.points},
            [*signal, "role", "point"],
        )
        for name, key, text in (
            ("ok", "ok", "1 while the point is read or written without a fault."),
            ("value", "value", "Its last value."),
            ("age_seconds", "age", "The age of that value."),
        ):
            yield _gauge(
                f"point_{name}", text, labels, ((at, getattr(p, key)) for at, p in points.items())
            )
        failures = (((*at, kind_of(p.cause)), not p.ok) for at, p in points.items() if p.cause)
        yield _gauge(
            "point_failure", "Its last failure: 1 until it is over.", [*labels, "cause"], failures
        )


def _of_peers(now: Status) -> Iterator[GaugeMetricFamily]:
    """The labels come from this owner's file, and never from a peer."""
    peers = {(n,): vars(p) | {"in_step": p.state == IN_STEP} for n, p in now.peers.items()}
    for name, (key, text) in PEERS.items():
        yield _gauge(f"peer_{name}", text, ["peer"], ((at, p[key]) for at, p in peers.items()))
    signals = {(n, s.signal, s.to): s for n, peer in now.peers.items() for s in peer.signals}
    for key, text in BORDER_SIGNALS.items():
        entries = ((at, getattr(each, key)) for at, each in signals.items())
        yield _gauge(f"border_{key}", text, ["peer", "signal", "to"], entries)
    for name, (key, text) in SHARES.items():
        shares = (((each.name, each.side), getattr(each, key)) for each in now.shares)
        yield _gauge(f"share_{name}", text, ["limit", "side"], shares)


def _gauge(
    name: str,
    text: str,
    labels: Sequence[str],
    samples: Iterable[tuple[Sequence[str], float | None]],
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"meshmpc_{name}", text, labels=labels)
    for at, value in samples:
        if value is not None:
            family.add_metric(at, float(value))
    return family
