import asyncio
import fcntl
import os
from pathlib import Path

import pytest
import uvloop
from hypothesis import settings

import meshmpc
from meshmpc.driver import comparison
from meshmpc.protocols.learning import acceptance
from meshmpc.protocols.spec import AgentSpec

CLOCKED = ("actors", "cluster", "delivery", "service")  # the folders that may use the real clock

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
    return report


@pytest.fixture(autouse=True)
def no_short_deadline(request, monkeypatch):
    """`make test` runs the other folders at the lowest priority, where they stall for seconds."""
    periods, stop = set(), AgentSpec.stop

    def noting(spec, *arguments, **options):
        if spec.deployment and isinstance(asyncio.get_running_loop(), uvloop.Loop):
            periods.add(spec.deployment.period)
        return stop(spec, *arguments, **options)

    if request.path.parent.name not in CLOCKED:
        monkeypatch.setattr(AgentSpec, "stop", noting)
    yield
    assert min(periods - {None}, default=60) >= 60, "give this test a period of 60 s or more"


@pytest.fixture(scope="session")
def reference():
    if "MESHMPC_REFERENCE" not in os.environ:
        pytest.skip("MESHMPC_REFERENCE does not name the folder of reference data")
    return Path(os.environ["MESHMPC_REFERENCE"])


@pytest.fixture(scope="session")
def measured_data():
    if "MESHMPC_DATA" not in os.environ:
        pytest.skip("MESHMPC_DATA does not name the folder of measured data")
    return Path(os.environ["MESHMPC_DATA"])


@pytest.fixture(scope="session")
def rig_logs(measured_data):
    """Logs of real Temperature Control Lab boards."""
    return measured_data / "tclab"


@pytest.fixture(scope="session")
def released():
    """One folder for each release, with what it stored."""
    if "MESHMPC_RELEASED" not in os.environ:
        pytest.skip("MESHMPC_RELEASED does not name the folder of what releases stored")
    return sorted(p for p in Path(os.environ["MESHMPC_RELEASED"]).iterdir() if p.is_dir())


@pytest.fixture
def brief_comparison(monkeypatch):
    """The episodes that end a run are cut short, for tests that do not judge what was learned."""
    whole = comparison.run_episode
    monkeypatch.setattr(comparison, "MOST_PAIRS", acceptance.LEAST_PAIRS)
    monkeypatch.setattr(comparison, "run_episode", lambda *given: whole(*given[:-1], 20))


@pytest.fixture(scope="module")
def ray_cluster():
    with meshmpc.cluster():
        yield


@pytest.fixture(scope="session")
def academic_run(tmp_path_factory):
    """The folder of a short default run, which already controls the plant well."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "academic"
    with folder.with_suffix(".lock").open("w") as lock:  # workers share one
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            meshmpc.train("academic", folder, steps=600, runtime="local")
    return folder


@pytest.fixture
def page():
    """A page in a real Chromium. It fails the test on a script error or an outside request."""
    from playwright.sync_api import sync_playwright
    from processes import program

    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        opened = browser.new_page()
        opened.set_default_timeout(120_000)
        opened.on("pageerror", faults.append)
        opened.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        local = ("data:", "file:", "http://127.0.0.1")
        opened.on("request", lambda sent: sent.url.startswith(local) or faults.append(sent.url))
        yield opened
        browser.close()
    assert not faults
