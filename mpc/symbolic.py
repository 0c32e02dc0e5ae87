"""An agent's remainders and their exact derivatives, by CasADi.

In continuous time a step is integrated by CVODES, with backward differences and its own control of
the error, so a stiff model needs no care. CasADi differentiates through that too.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import cache, cached_property, partial
from io import StringIO
from threading import Lock
from typing import Any

import casadi
import numpy as np

from meshmpc.mpc.arrays import Array
from meshmpc.mpc.rows.remainders import Formula, Formulas

ACCURACY = 1e-10  # of the integration, relative to each state's typical size
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: lambda value: value,
    ast.USub: operator.neg,
}
_FUNCTIONS = {name: getattr(casadi, name) for name in ("exp", "log", "sin", "cos", "tan")}
_FUNCTIONS |= {"abs": casadi.fabs, "min": casadi.fmin, "max": casadi.fmax}
# The slope of a root of exactly zero is taken as zero, or sqrt(max(h, 0)) would have none below it.
_FUNCTIONS["sqrt"] = lambda value: casadi.if_else(value == 0, 0, casadi.sqrt(value))
# An integration goes through the root's steep start, as when an empty tank fills, and fails on a
# slope without a bound. This root has one, and differs from the true one only within 1e-12 of zero.
_INTEGRATED = _FUNCTIONS | {"sqrt": lambda value: value / casadi.sqrt(value + 1e-12)}
_QUIET = {"show_eval_warnings": False, "disable_internal_warnings": True}
# Online learning fits in a thread, and two redirections that overlap would never be undone.
_REDIRECTING = Lock()


class Compiled:
    """Each method takes one row of the involved entries for each stage, and the parameters."""

    def __init__(self, formulas: Formulas, parameters: Sequence[str]) -> None:
        involved, n, count = formulas.involved, formulas.equations, len(formulas.each)
        w, p = casadi.SX.sym("w", len(involved)), casadi.SX.sym("p", len(parameters))
        named = {name: p[index] for index, name in enumerate(parameters)}
        whole, tangents = _values(formulas, w, named, _FUNCTIONS)
        duals = casadi.SX.sym("duals", count)

        # Over a step, the curvature of a flow is about that of its derivative, times the step.
        lengths = np.where(np.arange(count) < n, formulas.hold or 1, 1)
        curvature = casadi.hessian(casadi.dot(duals * lengths, whole), w)[0]
        self._curvatures = _Stagewise([w, p, duals], [curvature])
        rest = casadi.Function("rest", [w, p], [whole - tangents])
        g = rest(w, p)
        if n and formulas.hold:
            step = _flow(formulas, w, p, _values(formulas, w, named, _INTEGRATED)[0][:n])
            linear = casadi.Function("linear", [w], [tangents[:n]])
            w, p = casadi.MX.sym("w", w.numel()), casadi.MX.sym("p", p.numel())
            g = casadi.vertcat(step(w, p) - linear(w), rest(w, p)[n:, :])
        self._remainders = _Stagewise([w, p], [g])
        self._slopes = _Stagewise([w, p], [g, casadi.jacobian(g, w)])
        self._parameter_slopes = _Stagewise([w, p], [casadi.jacobian(g, p)])
        self._symbols = w, p, g

    def remainders(self, rows: Array, parameters: Array) -> Array:
        return self._remainders(rows, parameters)[0][..., 0]

    def slopes(self, rows: Array, parameters: Array) -> tuple[Array, Array]:
        values, slopes = self._slopes(rows, parameters)
        return values[..., 0], slopes

    def curvatures(self, rows: Array, parameters: Array, duals: Array) -> Array:
        return self._curvatures(rows, parameters, duals)[0]

    def exact_curvatures(self, rows: Array, parameters: Array, duals: Array) -> Array:
        return self._exact_curvatures(rows, parameters, duals)[0]

    def parameter_slopes(self, rows: Array, parameters: Array) -> Array:
        return self._parameter_slopes(rows, parameters)[0]

    @cached_property
    def _exact_curvatures(self) -> "_Stagewise":
        """Through the integration too. That is slow, and only the policy's gradient needs it."""
        w, p, g = self._symbols
        duals = type(w).sym("duals", g.numel())
        return _Stagewise([w, p, duals], [casadi.jacobian(casadi.jacobian(g, w).T @ duals, w)])


class _Stagewise:
    """A function that is called for many stages at once. Its results are NaN where it fails."""

    def __init__(self, given: Sequence[Any], results: Sequence[Any]) -> None:
        self._one = casadi.Function("stage", given, [*map(casadi.densify, results)])
        self._shapes = [each.shape for each in results]
        self._many = cache(self._one.map)

    def __call__(self, rows: Array, parameters: Array, *further: Array) -> list[Array]:
        count = len(rows)
        found = [np.full((count, columns, height), np.nan) for height, columns in self._shapes]
        given = [rows, np.tile(parameters, (count, 1)), *further]
        if count and not self._called(self._many(count), given, found):
            for stage in range(count):  # one integration that fails spoils all that follow it
                own = [each[stage : stage + 1] for each in found]
                if not self._called(self._one, [each[stage : stage + 1] for each in given], own):
                    for each in own:
                        each[:] = np.nan
        return [each.transpose(0, 2, 1) for each in found]

    def _called(self, function: Any, given: Sequence[Array], results: Sequence[Array]) -> bool:
        buffer, call = function.buffer()
        given = [np.ascontiguousarray(each, float) for each in given]
        for index, each in enumerate(given):
            if each.size:
                buffer.set_arg(index, each.data)
        for index, each in enumerate(results):
            if each.size:
                buffer.set_res(index, each.data)
        try:
            # CasADi prints every argument of a call that fails, and has no option against that.
            with _REDIRECTING, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
                call()
        except RuntimeError:
            return False
        return bool(buffer.ret() == 0)


def _values(
    formulas: Formulas, w: Any, parameters: Mapping[str, Any], functions: Mapping[str, Any]
) -> tuple[Any, Any]:
    """The formulas and their tangents. One may name an output or a meter with a remainder."""
    entries = dict(zip(formulas.involved.tolist(), casadi.vertsplit(w), strict=True))

    def product(row: Array) -> Any:
        parts = (row[at] * entry(at) for at in np.flatnonzero(row).tolist())
        return sum(parts, casadi.SX(0))

    def whole(formula: Formula) -> Any:
        signals = {name: product(row) for name, row in formula.arguments.items()}
        return casadi.SX(_symbol(formula.expression.tree, {**parameters, **signals}, functions))

    def entry(at: int) -> Any:
        if at not in entries:
            formula = formulas.each[at - formulas.columns.start]
            entries[at] = whole(formula) - product(formula.tangent)
        return entries[at]

    tangents = (product(each.tangent) for each in formulas.each)
    return casadi.vertcat(*map(whole, formulas.each)), casadi.vertcat(*tangents)


def _flow(formulas: Formulas, w: Any, p: Any, rates: Any) -> Any:
    """From the involved entries and the parameters to the states a step later."""
    n, involved = formulas.equations, formulas.involved
    sizes = np.where(formulas.typical[:n] != 0, np.abs(formulas.typical[:n]), 1)
    x, t = casadi.SX.sym("x", n), casadi.SX.sym("t")
    moving = casadi.vertcat(x * sizes, w[n:])
    for ramped, change in zip(*formulas.ramps, strict=True):
        if ramped in involved:
            moving[involved.searchsorted(ramped)] += t * w[involved.searchsorted(change)]
    ode = formulas.hold * casadi.substitute(rates, w, moving) / sizes
    problem = {"x": x, "t": t, "p": casadi.vertcat(w[n:], p), "ode": ode}
    options = _QUIET | {"reltol": ACCURACY, "abstol": ACCURACY, "enable_reverse": False}
    integrated = casadi.integrator("flow", "cvodes", problem, 0, 1, options)
    start, held = casadi.MX.sym("w", w.numel()), casadi.MX.sym("p", p.numel())
    end = integrated(x0=start[:n] / sizes, p=casadi.vertcat(start[n:], held))["xf"]
    return casadi.Function("step", [start, held], [end * sizes], {"ad_weight": 0})


def _symbol(node: ast.expr, quantities: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    """The tree has been checked, so it holds nothing else."""
    within = partial(_symbol, quantities=quantities, functions=functions)
    match node:
        case ast.Constant(value=int() | float() as number):
            return casadi.SX(float(number))
        case ast.Name(id=name):
            return quantities.get(name, casadi.SX(np.pi))
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](within(operand))
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](within(left), within(right))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return functions[name](*map(within, arguments))
    raise ValueError(f"{ast.unparse(node)!r} is not arithmetic")
