"""Whatever equipment sends, the metrics, the status and the log stay sound."""

import json
import logging
import math

import numpy as np
from processes import broker, free_port, serving, wait_for
from prometheus_client import CollectorRegistry, Counter, generate_latest
from prometheus_client.parser import text_string_to_metric_families
from servers import LOCAL, Gateway, valves, written

import meshmpc
from meshmpc.cli.logs import JsonLines
from meshmpc.driver.metrics import Metrics
from meshmpc.plant.equipment import mqtt
from meshmpc.plant.equipment.causes import kind_of
from meshmpc.plant.equipment.site import Site

HALF = "\ud800"
KINDS = {  # by the label that each must get
    "its quality is not good": {"value": 1, "quality": f"secret{HALF}"},
    "it is not a number": f"secret{HALF}",
    "its time is malformed": {"times": [f"2027-01-31{HALF}06:00"], "values": [1]},
    "it has several values": {f"secret{HALF}": 1, "other": 2},
    "its value is out of range": 1.2345e200,
    "its forecast is malformed": {"times": [1], "values": [HALF]},
}


def strict(line):
    def refuse(word):
        raise ValueError(f"{word} is not JSON")

    found = json.loads(line, parse_constant=refuse)
    json.dumps(found, ensure_ascii=False).encode()
    return found


def test_no_payload_gets_into_a_label_or_breaks_the_metrics_the_status_or_the_log(tmp_path):
    data = valves(f"mqtt://127.0.0.1:{(port := free_port())}")
    topics = {f"{number}/flow": kind for number, kind in enumerate(KINDS)}
    data["agents"] = {
        topic[0]: data["agents"]["a"] | {"points": {"states": [topic], "inputs": [topic + "/set"]}}
        for topic in topics
    }

    def causes():
        families = text_string_to_metric_families(api.get("/metrics"))
        samples = next(each.samples for each in families if each.name == "meshmpc_point_failure")
        return {each.labels["point"]: each.labels["cause"] for each in samples if each.value}

    with (
        broker(tmp_path, port) as mosquitto,
        Gateway(port, {topic: KINDS[kind] for topic, kind in topics.items()}),
        serving(written(data, tmp_path), *LOCAL) as api,
    ):
        wait_for(lambda: causes() == topics, 30)
        assert "secret" not in api.get("/metrics")
        assert api.status()["points"][0]["cause"] == "its quality is secret\\ud800"
        assert api.metric("step_age_seconds") < 30
        wait_for(lambda: "its quality is secret" in api.process.log())
        mosquitto.terminate()
        wait_for(lambda: {*causes().values()} == {"no link"})
        assert all(map(strict, api.process.log().splitlines()))
        api.process.kill()


def test_a_servers_own_words_are_made_encodable_and_are_no_label():
    link = mqtt.connect(Site(f"mqtt://127.0.0.1:{free_port()}", [], 1))
    link.close()
    link._lost(f"UaError: secret{HALF}")
    assert link.fault == "UaError: secret\\ud800"
    assert (kind_of(f"no link: {link.fault}"), kind_of(link.fault)) == ("no link", "other")


def test_we_have_no_created_series_and_the_users_own_counters_keep_theirs():
    ours = generate_latest(Metrics(meshmpc.load("academic")).registry)
    assert (b"meshmpc_steps_total" in ours, b"_created" in ours) == (True, False)
    Counter("theirs", "The user's own.", registry=(registry := CollectorRegistry()))
    assert b"theirs_created" in generate_latest(registry)


def test_a_log_line_is_strict_json():
    extra = {
        "limits": {"upper": [math.inf, 1.5], HALF: (np.float32("nan"), np.int64(2), True)},
        "plan": np.array([-math.inf, 0]),
    }
    line = strict(JsonLines().format(logging.makeLogRecord({"msg": f"a{HALF}", **extra})))
    assert line["limits"] == {"upper": [None, 1.5], "\\ud800": [None, 2, True]}
    assert (line["plan"], line["message"]) == ([None, 0], "a\\ud800")
