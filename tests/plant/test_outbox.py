"""The queue before a broker, in logical time."""

from meshmpc.plant.equipment.causes import TOO_LATE, UNANSWERED
from meshmpc.plant.equipment.outbox import Outbox
from meshmpc.plant.equipment.site import Point

A, B, C = map(Point, "abc")


def test_a_second_write_within_a_period_takes_the_place_of_the_first_and_is_no_fault():
    outbox, first, second = Outbox(1.0), Point("line", "a"), Point("line", "b")
    outbox.put({first: 1, second: 1, B: 1}, 0.0)
    outbox.put({B: 0, first: 0}, 0.5)
    taken = [outbox.take(0.6) for _ in range(3)]
    assert taken == [("line", {first: 0, second: 1}, False), ("b", {B: 0}, False), None]
    assert outbox.refusal("line", 0.6) is None


def test_a_value_older_than_its_lifetime_is_not_sent_and_is_reported_until_one_arrives():
    outbox = Outbox(1.0)
    outbox.put({A: 1}, 0.0)
    assert [outbox.refusal("a", now) for now in (0.5, 0.95)] == [None, TOO_LATE]
    assert (outbox.take(1.01), outbox.refusal("a", 1.01)) == (None, TOO_LATE)
    outbox.put({A: 2}, 2.0)
    message = outbox.take(2.1)
    assert outbox.refusal("a", 2.1) == TOO_LATE
    outbox.answered(message, None)
    assert outbox.refusal("a", 2.2) is None


def test_a_link_that_is_too_slow_serves_the_topics_in_turn_and_says_so():
    outbox, sent = Outbox(1.0), []
    for step in range(6):
        outbox.put(dict.fromkeys((A, B, C), step), step)
        sent.append(message := outbox.take(step + 0.1))
        outbox.answered(message, None)
    assert [each.signals for each in sent] == [{p: n} for n, p in enumerate((A, B, C) * 2)]
    assert [outbox.refusal(topic, 5.2) for topic in "abc"] == [TOO_LATE] * 3


def test_what_waited_for_a_connection_that_has_ended_is_never_sent():
    outbox = Outbox(1.0)
    outbox.put({A: 1}, 0.0)
    outbox.abandon()
    assert (outbox.take(0.1), outbox.refusal("a", 0.1)) == (None, UNANSWERED)
