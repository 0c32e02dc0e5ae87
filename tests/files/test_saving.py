"""Records and checkpoints, on a disk that fills and under a process that is killed."""

import contextlib
import resource
import signal

import numpy as np
import pandas as pd
import pytest

import meshmpc
from meshmpc.storage.checkpoint import read_checkpoint, write_checkpoint
from meshmpc.storage.record import Record, Rotation


def rows(first, count):
    return [[step, *[np.pi] * 7] for step in range(first, first + count)]


@contextlib.contextmanager
def room_for(size):
    """A write past this size of a file is cut short and then fails, as on a full disk."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_and_a_crash_leave_whole_rows(tmp_path):
    record = Record(path := tmp_path / "steps.csv", meshmpc.load("tanks"))
    record.add(rows(0, 3))
    with pytest.raises(OSError, match="too large"), room_for(path.stat().st_size + 150):
        record.add(rows(3, 3))
    record.add(rows(6, 1))
    with path.open("a") as file:
        file.write("7,3.14")
    Record(path, meshmpc.load("tanks")).add(rows(8, 1))
    table = pd.read_csv(path)
    assert table["step"].tolist() == [0, 1, 2, 6, 8]
    np.testing.assert_allclose(table.iloc[:, 1:], np.pi)


@pytest.mark.parametrize(("keep", "first"), [(None, 0), (2, 60)])
def test_a_record_is_set_aside_at_its_size_and_no_row_is_lost(tmp_path, keep, first):
    for step in range(0, 110, 10):  # each time as a service that has started again
        record = Record(tmp_path / "steps.csv", meshmpc.load("tanks"), False, Rotation(0.002, keep))
        record.add(rows(step, 10))
    files = sorted(tmp_path.iterdir())
    assert [each.name for each in files[-2:]] == ["steps.000005.csv", "steps.csv"]
    assert pd.concat(map(pd.read_csv, files))["step"].tolist() == list(range(first, 110))


def test_a_kill_between_the_two_renames_of_a_save_is_no_damage(tmp_path, caplog):
    write_checkpoint(path := tmp_path / "service.bin", {"step": 1})
    path.rename(tmp_path / "service.bin.previous")
    assert read_checkpoint(path) == {"step": 1}
    assert not caplog.text
    path.write_bytes(b"meshmpc checkpoint")
    assert read_checkpoint(path) == {"step": 1}
    assert "is damaged" in caplog.text
