"""The operator's page in a real browser. The alarms' own rules are tested in logical time."""

import contextlib
import json
import os
import re
import signal

import pytest
from networks import like_agents
from playwright.sync_api import expect
from processes import TOKEN, broker, fetch, free_port, serving, wait_for
from servers import LOCAL, Gateway, valves, written

import meshmpc

PHONE = {"width": 360, "height": 700}
CLOCK = r"\d\d:\d\d:\d\d"
expect.set_options(timeout=60_000)


class Operator:
    """Someone at the page."""

    def __init__(self, page, api, agent=None, token=TOKEN):
        self.page, self.answer, self.count = page, page.locator("#answer"), page.locator("#count")
        page.goto(api.url + (f"#agent={agent}" if agent else ""))
        page.fill("#token", token)

    def card(self, title):
        return self.page.locator(f".card[data-title={json.dumps(title)}]")

    def press(self, title, button, **fields):
        for name, text in fields.items():
            self.card(title).locator(f"[name={name}]").fill(text)
        self.card(title).get_by_role("button", name=button).click()

    def hears(self, words):
        expect(self.answer).to_contain_text(words)

    def alarm(self, kind, words=""):
        return self.page.locator(f"#alarms li[data-kind={kind}]", has_text=words)

    def drawn(self, title):
        """The points of each line in a chart."""
        script = "({plot}) => plot.series.map((line, i) => [line.label, plot.data[i] ?? []])"
        lines = self.card(title).locator(".chart").evaluate(script)
        return {label: [each for each in values if each is not None] for label, values in lines}

    def fits(self):
        """Whether a phone shows all of it, with nothing cut off or to the side."""
        self.page.set_viewport_size(PHONE)
        widest = """Math.max(document.documentElement.scrollWidth, ...[...document.querySelectorAll(
            "li, li *, form *, select, canvas")].map(e => e.getBoundingClientRect().right))"""
        return wait_for(lambda: self.page.evaluate(widest) <= PHONE["width"], 10)


@contextlib.contextmanager
def quickly(*arguments):
    """A service that is killed at the end, since no test here is about its stop."""
    with serving(*arguments, *LOCAL) as api:
        yield api
        api.process.kill()


def test_a_missed_set_point_is_named_and_its_past_is_drawn_as_it_was(page):
    with quickly("tanks", "--period", 0.1) as api:
        at = Operator(page, api, "south")
        expect(at.count).to_have_text("Nothing is wrong.")
        expect(at.card("south.level").locator(".setpoint")).to_have_text("Set-point 12.783 cm")
        at.press("south.pump", "Apply", upper="6")
        at.hears("south.pump.upper is 6")
        at.press("south.level", "Apply", setpoint="135")
        at.hears(re.compile(f"In force from {CLOCK}: south.level.setpoint is 135. Warning"))
        words = r"north.level is [\d.]+ cm, which is [\d.]+ cm above its set-point of 1\d.26 cm"
        expect(at.alarm("setpoint", re.compile(words))).to_contain_text(re.compile(CLOCK))
        expect(at.alarm("saturated", "south.pump")).to_contain_text("upper limit of 6 V")
        expect(at.card("south.pump")).to_contain_text("Upper 6 V (binds)")
        expect(at.count).to_contain_text("2 medium")

        level = at.drawn("south.level")
        assert (level["Set-point"][0], level["Set-point"][-1]) == (12.783, 135)
        assert level["Plan"][-1] > level["Past"][0] + 10
        assert level["At"][-1] - level["At"][-41] == pytest.approx(4)
        assert level["At"][-41] == pytest.approx(api.status()["time"], abs=10)
        assert {*at.drawn("south.pump")["Upper"]} == {10, 6}
        assert at.fits()

        at.press("south.pump", "Hold at value", value="5")
        expect(at.card("south.pump").locator(".mode")).to_have_text("fixed at 5 V")
        expect(at.card("south.pump").locator(".value")).to_have_text("5 V")
        expect(at.card("south.pump").locator(".lower")).to_have_text("Lower 0 V")
        at.press("south.pump", "To manual")
        expect(page.locator("#effect")).to_have_text("south.pump is in manual.")
        at.press("south.pump", "To auto")
        expect(at.card("south.pump").locator(".mode")).to_have_text("auto")


def test_prices_and_shared_limits_are_shown_and_an_override_is_taken_back(page):
    with quickly("chargers", "--period", 0.2) as api:
        at = Operator(page, api, "second")
        energy = at.card("second.energy")
        expect(energy.locator(".upper")).to_contain_text("Upper 16 kWh")
        assert not energy.locator(".setpoint, [name=setpoint]").count()  # it has no weight
        prices = at.drawn("second.power.price")
        assert {0.1, 0.04, 0.12} <= {*prices["Past"], *prices["Plan"]}
        expect(at.card("second.power.price")).to_contain_text(re.compile(r"bill since .* is 0\.\d"))
        at.press("second.energy", "Apply", lower="1", until="2099-01-31T19:00")
        expect(energy).to_contain_text(re.compile("overridden to 1 kWh.*until 31 Jan 19:00"))
        expect(energy).to_contain_text("The schedule beneath it has 12 kWh now.")
        at.press("second.energy", "Take back")
        expect(energy.locator(".lower")).to_contain_text("Lower 12 kWh")
        expect(page.locator("#journal li").first).to_contain_text("second.energy.lower: 1, until")

        page.get_by_role("link", name="Overview").click()
        wait_for(lambda: len(at.drawn("feeder")["Plan"]) > 10)
        manual = {"power": {"mode": "manual", "value": 3.7}}
        api.send("PUT", "/v1/inputs", dict.fromkeys(("first", "second", "third"), manual))
        words = "feeder is 11.1 kW, which is 3.1 kW above its upper limit of 8 kW."
        expect(at.alarm("shared_limit")).to_contain_text(words)
        expect(at.card("feeder")).to_contain_text(words)
        expect(page.locator("#binding")).to_contain_text("first.power")
        at.press("feeder", "Apply", upper="-5")
        at.hears(re.compile("feeder, upper -5: refused, and nothing has changed: feeder.upper"))
        assert "shared_limits[" not in at.answer.inner_text()
        assert at.fits()


def test_the_list_and_the_cards_agree_and_errors_are_plain(page):
    with quickly("rooms", "--period", 0.15) as api:
        page.clock.install()
        at = Operator(page, api, "west", token="")
        expect(at.card("west.heater").locator(".value")).to_have_text("0 kW")
        expect(at.count).to_have_text("Nothing is wrong.")
        assert len(at.drawn("west.outside")["Plan"]) > 10

        at.press("west.temperature", "Apply", upper="warm")
        at.hears('nothing was sent: Upper "warm" is not a number.')
        at.press("west.temperature", "Apply", upper="1,500")
        at.hears("could mean 1.500 or 1500")
        at.press("west.temperature", "Apply", lower="none", upper="7,5")
        at.hears("the token is missing")
        page.fill("#token", "another")
        at.press("west.temperature", "Apply")
        at.hears("the token is wrong")
        page.fill("#token", TOKEN)
        at.press("west.temperature", "Apply")
        at.hears("west.temperature.lower is no limit; west.temperature.upper is 7.5")

        listed = at.alarm("limit", "above its upper limit of 7.5 °C")
        expect(listed).to_be_visible()
        both = page.locator("#alarms [data-kind=limit] a, .card .alarm")
        in_list, on_card = both.evaluate_all("all => all.map(each => each.firstChild.data)")
        assert in_list == on_card.strip()
        assert page.locator(".card.high").count() == 1
        assert api.get("/v1/recent?agent=west")["signals"][0]["limits"] == [None, 7.5]
        assert "Infinity" not in api.process.log()
        page.clock.fast_forward(10_000)
        expect(at.answer).to_be_hidden()


def test_a_pause_a_full_disk_and_a_stall_are_told_as_they_are(page, tmp_path):
    data, state = meshmpc.load("tanks").to_dict(), tmp_path / "state"
    data["agents"]["south"]["limits"]["rate"] = {"lower": -0.5, "upper": 0.5}
    with quickly(written(data, tmp_path), "--period", 40, "--state", state) as api:
        at, effect = Operator(page, api, "north"), page.locator("#effect")
        page.click("#pause")
        expect(effect).to_have_text(
            "Paused: north.pump is at the safe value. south.pump is still moving to the safe value."
        )
        expect(at.card("north.pump").locator(".value")).to_have_text("0 V")

        state.rename(tmp_path / "away")
        state.write_text("a file stands where the folder was")
        at.press("north.pump", "To manual")
        at.hears("It is not saved")
        expect(page.locator("#unsaved")).to_be_visible()
        expect(at.alarm("not_saved")).to_be_visible()
        expect(effect).to_contain_text("north.pump is in manual, and so not made safe.")
        assert api.status()["saved"] is False
        state.unlink()
        (tmp_path / "away").rename(state)

        api.process.send_signal(signal.SIGSTOP)
        try:
            at.press("north.pump", "To auto")
            at.hears("there is no answer yet. It may still take effect")
            expect(page.locator("#contact")).to_contain_text("The service does not answer.")
            page.select_option("#agent", "south")
            expect(page.locator("#chosen")).to_have_text("south")
            assert not page.locator("#cards .card").count()
        finally:
            api.process.send_signal(signal.SIGCONT)
        at.hears("north.pump is auto")
        expect(page.locator("#journal li").first).to_contain_text("north.pump: manual → auto")
        expect(page.locator("#unsaved")).to_be_hidden()
        page.reload()
        expect(page.locator("#cards h3")).to_have_text(["south.level", "south.pump"])

        page.fill("#token", TOKEN)
        api.process.kill()
        api.process.wait()
        page.click("#pause")
        at.hears("it is not known whether it took effect")


def test_shadow_mode_and_a_lost_link_on_a_private_service(page, tmp_path):
    port = free_port()
    file = written(valves(f"mqtt://127.0.0.1:{port}"), tmp_path)
    with (
        broker(tmp_path, port) as mosquitto,
        Gateway(port, {"a/flow": 45, "b/flow": 45}, ("+/valve",)),
        quickly(file, "--shadow", "--private") as api,
    ):
        paths = "/v1/status", "/v1/overview", "/metrics", "/readyz", "/page/uPlot.LICENSE"
        assert [fetch(api.url + path)[0] for path in paths] == [401, 401, 401, 200, 200]
        at = Operator(page, api, "a", token="")
        expect(page.locator("#contact")).to_contain_text("the token is missing")
        page.fill("#token", TOKEN)
        expect(page.locator("#state")).to_have_text("shadow")
        expect(at.card("a.flow")).to_contain_text("a/flow: 45")
        page.select_option("#mode", "deployment")
        page.click("#set-mode")
        at.hears("refused")
        expect(page.locator("#mode")).to_have_value("shadow")

        page.click("#pause")
        expect(page.locator("#effect")).to_contain_text("not written, because of shadow mode")
        mosquitto.kill()
        expect(page.locator("#effect")).to_contain_text("not known to be safe")
        expect(at.alarm("link")).to_contain_text("There is no link to")
        api.wait_steps(10)
        wait_for(lambda: [each["kind"] for each in api.status()["alarms"]] == ["link"], 20)


def test_many_alarms_are_counted_and_names_stay_text(page, tmp_path):
    name, data = "<img src=x onerror=alert(1)>&#", like_agents(shape="chain", size=120, horizon=3)
    data["network"]["agent"]["plant"]["initial"] = [-50, 0]
    own = {"states": [name], "model": {"A": 0.5, "B": 1}, "cost": {"Q": 1, "R": 1}}
    file = written(data | {"name": name, "agents": {name: own}}, tmp_path)
    with quickly(file, "--period", 60) as api:
        at = Operator(page, api)
        expect(at.count).to_have_text("120 alarms: 120 high")
        expect(page.locator("#alarms")).to_contain_text("6 of 120 are shown.")
        for section, count in (("#alarms", 120), ("#agents", 121)):
            page.locator(section).get_by_text("Show all").click()
            assert page.locator(f"{section} li").count() == count
        assert page.locator("#graph a").count() == 121
        assert page.locator("#graph .high").count() == 120
        page.click("#pause")
        assert at.fits()
        page.locator("#journal li").scroll_into_view_if_needed()
        expect(page.locator("#state", has_text="Paused")).to_be_in_viewport()

        page.select_option("#agent", name)
        page.reload()
        expect(page.locator("#cards h3").first).to_have_text(f"{name}.{name}")
        assert not page.locator("img").count()


def test_the_page_on_ray_while_an_agent_dies_and_returns(page):
    with serving("tanks", "--period", 0.3) as api:
        at, old = Operator(page, api, "south"), api.status()["agents"]["south"]["pid"]
        expect(page.locator("#process")).to_contain_text(f"process {old} ")
        os.kill(old, signal.SIGKILL)
        expect(at.alarm("down")).to_contain_text("south is restarting.")
        new = re.compile(rf"It is running, as process (?!{old} )")
        expect(page.locator("#process")).to_contain_text(new)
        expect(at.count).to_have_text("Nothing is wrong.")
        assert len(at.drawn("south.level")["Plan"]) > 30
        assert not page.inner_text("#contact")
