"""However a table was saved, it gives its own numbers. However it was damaged, no traceback."""

import contextlib

import numpy as np
import pytest
from writers import MATRIX_FORMS, matrix_in, series_in, write_series

import meshmpc

NAMES = ["load", "sun_gain", "draw"]


def random_series(folder, random):
    names = NAMES[: random.integers(1, 4)]
    values = random.normal(0, 10.0 ** random.integers(5), (random.integers(3, 30), len(names)))
    return write_series(folder, random, values.round(2), names), names, values.round(2)


def random_matrix(folder, random, form):
    (file, name, write), size = form, random.integers(2, 6)
    matrix = random.normal(0, 10.0 ** random.integers(-3, 4), (size, size))
    matrix *= random.random(matrix.shape) < 0.8
    write(folder / file, matrix)
    return folder / file, name, matrix


def damage(path, random):
    raw = bytearray(path.read_bytes())
    for at in random.integers(len(raw), size=random.integers(1, 4)):
        inserted = [b"", b'"', b"\n", b",", b"\xff\xff\xff\x7f", random.bytes(random.integers(9))]
        raw[at : at + random.choice([0, 1, 4, len(raw)])] = inserted[random.integers(6)]
    path.write_bytes(raw)


@pytest.mark.parametrize("seed", range(4))
def test_a_series_gives_its_own_numbers(tmp_path, seed):
    random = np.random.default_rng(seed)
    for _ in range(100):
        path, names, values = random_series(tmp_path, random)
        found, warnings = series_in(path, names, dt=60)
        assert found == pytest.approx(values), path.read_bytes()
        assert all("`day_first" in warning for warning in warnings)  # of one day such as 11/05


@pytest.mark.parametrize("form", range(len(MATRIX_FORMS)))
def test_a_matrix_gives_its_own_numbers(tmp_path, form):
    random = np.random.default_rng(form)
    for _ in range(8):
        path, name, matrix = random_matrix(tmp_path, random, MATRIX_FORMS[form])
        found, warnings = matrix_in(path, name=name)
        assert found == pytest.approx(matrix, rel=1e-14)
        assert not warnings


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_file_is_read_or_refused(tmp_path, seed):
    random, read = np.random.default_rng(seed), 0
    for form in MATRIX_FORMS * 8:
        path, name, _ = random_matrix(tmp_path, random, form)
        damage(path, random)
        with contextlib.suppress(meshmpc.InputError):
            read += np.isfinite(matrix_in(path, name=name)[0]).all()
        path, names, _ = random_series(tmp_path, random)
        damage(path, random)
        with contextlib.suppress(meshmpc.InputError):
            read += np.isfinite(series_in(path, names, dt=60)[0]).all()
    assert 0 < read < 16 * len(MATRIX_FORMS)
