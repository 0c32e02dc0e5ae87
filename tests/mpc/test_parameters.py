import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import random_network

import meshmpc
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.mpc.parameters import ParameterSpace, flatten


@pytest.mark.parametrize("seed", range(5))
def test_no_step_leaves_the_allowed_set(seed):
    data = random_network(seed, 2, general=True)
    data["agents"]["a0"]["bounds"] = {"k": {"lower": 0.5, "upper": 1}, "Q": {"upper": 2.5}}
    problem, rng = meshmpc.load(data).problems[0], np.random.default_rng(seed)
    space = ParameterSpace(problem)
    parameters = space.initial
    for size in 10.0 ** rng.uniform(-2, 2, 40):
        step = size * rng.normal(size=len(flatten(parameters, problem.learned)))
        parameters = space.moved(parameters, problem.learned, step)
        assert 0.5 <= parameters["physical.k"] <= 1
        assert parameters["Q"].max() <= 2.5
        assert all(
            np.linalg.eigvalsh(parameters[name]).min() > 0 for name in ("Q", "R", "terminal")
        )
        assert (parameters["weights"] > 0).all()
        assert not space.crossed(parameters).any()
    assert not np.array_equal(parameters["Q"], space.initial["Q"])


def test_a_formula_and_its_derivative():
    formula, at = Expression("-2 * a^2 / sqrt(b) + exp(a)"), {"a": -3.0, "b": 4.0}
    assert formula.value(at) == pytest.approx(-9 + np.exp(-3), rel=1e-14)
    assert formula.derivative(at, "a") == pytest.approx(6 + np.exp(-3), rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.real",
        "[a]",
        "a if a else 1",
        "1/0",
        "9^9^9",
        "sqrt(-a)",
        "c",
        "1,5",
        "-" * 399,
    ],
)
def test_anything_but_finite_arithmetic_is_refused(text):
    with pytest.raises(ExpressionError):
        Expression(text).value({"a": 1.0})


@given(st.text("a1.+-*/^() e,j\0", max_size=20))
def test_any_text_is_a_number_or_a_clear_error(text):
    try:
        assert np.isfinite(Expression(text).value({"a": 2.0}))
    except ExpressionError as error:
        assert str(error)
