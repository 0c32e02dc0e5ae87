"""A nonlinear network as a service, on Ray."""

import pytest
from processes import serving, wait_for


def test_the_reactors_are_served_and_follow_an_override():
    with serving("reactors", "--period", 0.4, "--actors", 1) as api:
        body = {"first": {"c.setpoint": 0.8}}
        assert api.send("PATCH", "/v1/overrides", body)[1]["warnings"] == []
        wait_for(lambda: abs(api.metric("state", agent="first", signal="c") - 0.8) < 0.02)
        agents = wait_for(lambda: (now := api.status())["converged"] and now["agents"])
        assert max(each["linearisation_error"] for each in agents.values()) < 5e-3
        stays = pytest.approx([0.8] * 5, abs=0.05)  # at first it may only be passing through
        wait_for(lambda: api.get("/v1/recent?agent=first")["signals"][0]["plan"][:5] == stays)
