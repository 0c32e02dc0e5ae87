"""All alarms in one list, without those that only follow from another or from an operator's act."""

from collections.abc import Mapping

from meshmpc.service.alarms.alarm import Alarm, in_order
from meshmpc.service.alarms.faults import cut_off, fault_alarms
from meshmpc.service.core import Service
from meshmpc.service.input_status import InputStatus
from meshmpc.service.observer import Seen

SYMPTOMS = ("missing", "waiting", "not_delivered", "fallback", "safe_input", "convergence")
Inputs = Mapping[str, Mapping[str, InputStatus]]  # by agent and name


def all_alarms(service: Service, seen: Seen, inputs: Inputs) -> list[Alarm]:
    faults, lost = fault_alarms(service), cut_off(service, seen)
    failing = {(each.agent, each.signal) for each in faults if each.kind == "point"}

    def is_news(alarm: Alarm) -> bool:
        if alarm.kind in ("saturated", "waiting"):
            own = inputs[alarm.agent or ""][alarm.signal or ""]
            if own.mode != "auto" or service.commands.paused:
                return False
        is_explained = alarm.agent in lost or (alarm.agent, alarm.signal) in failing
        return not (is_explained and alarm.kind in SYMPTOMS)

    stepwise = [*seen.process_alarms.alarms(), *seen.control_alarms.alarms()]
    return in_order([*faults, *filter(is_news, stepwise)])
