"""Affine functions of named signals, and the reading of a formula as one."""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from meshmpc.errors import InputError
from meshmpc.mpc.arrays import LARGEST
from meshmpc.mpc.expressions import Expression, ExpressionError
from meshmpc.scenario.signals import Source

ONE = Source("", "one", 0)
Coefficient = Any  # a number, or an `Expression` in the agent's parameters


@dataclass(frozen=True)
class Affine:
    """A coefficient for each of some signals. The constant is that of `ONE`."""

    coefficients: Mapping[Source, Coefficient]

    @classmethod
    def of(cls, value: "Affine | Source | Coefficient") -> "Affine":
        if isinstance(value, Affine):
            return value
        return cls({value: 1.0} if isinstance(value, Source) else {ONE: value})

    @classmethod
    def total(cls, parts: Iterable["Affine"]) -> "Affine":
        found: dict[Source, Coefficient] = {}
        for part in parts:
            for source, coefficient in part.coefficients.items():
                found[source] = found[source] + coefficient if source in found else coefficient
        return cls(found)

    @property
    def is_constant(self) -> bool:
        return self.coefficients.keys() <= {ONE}

    @property
    def constant(self) -> Coefficient:
        return self.coefficients.get(ONE, 0.0)

    def __add__(self, other: "Affine | Coefficient") -> "Affine":
        return Affine.total([self, Affine.of(other)])

    def __sub__(self, other: "Affine | Coefficient") -> "Affine":
        return self + -Affine.of(other)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __mul__(self, factor: Coefficient) -> "Affine":
        return Affine({source: each * factor for source, each in self.coefficients.items()})

    def at(self, parameters: Mapping[str, float]) -> "Affine":
        """With numbers for coefficients."""
        return Affine({s: number(each, parameters) for s, each in self.coefficients.items()})


def number(coefficient: Coefficient, parameters: Mapping[str, float]) -> float:
    is_formula = isinstance(coefficient, Expression)
    return float(coefficient.value(parameters) if is_formula else coefficient)


class NotAffineError(InputError):
    """A formula is sound, but not affine. `signals` has what its names stand for."""

    signals: Mapping[str, Affine]


def read_affine(
    text: str, signal: Callable[[str], Affine], parameters: Mapping[str, float], place: str
) -> Affine:
    """`signal` looks up each name that is not a parameter, and raises if it knows none such."""
    formula = Expression(text)
    try:
        signals = {name: signal(name) for name in sorted(formula.names - parameters.keys())}
        if fault := formula.fault():
            raise ExpressionError(fault)
        found = _affine(formula.tree, text, signals, place)
        if not all(abs(each) <= LARGEST for each in found.at(parameters).coefficients.values()):
            raise ExpressionError(f"{text!r} has a factor that is larger than {LARGEST:g}")
    except ExpressionError as error:
        raise InputError(place, str(error)) from None
    except ZeroDivisionError:
        raise InputError(place, f"{text!r} has a division by zero") from None
    return found


def _affine(node: ast.expr, text: str, signals: Mapping[str, Affine], place: str) -> Affine:
    def is_factor(part: ast.expr) -> bool:
        return not Expression(text, part).names & signals.keys()

    def factor(part: ast.expr) -> Coefficient:
        formula = Expression(text, part)
        return formula if formula.names else formula.value({})

    def inner(part: ast.expr) -> Affine:
        return _affine(part, text, signals, place)

    match node:
        case _ if is_factor(node):
            return Affine.of(factor(node))
        case ast.Name(id=name):
            return signals[name]
        case ast.UnaryOp(op=sign, operand=operand):
            return -inner(operand) if isinstance(sign, ast.USub) else inner(operand)
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return inner(left) + inner(right)
        case ast.BinOp(left=left, op=ast.Sub(), right=right):
            return inner(left) - inner(right)
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if is_factor(left):
            return Affine.of(inner(right) * factor(left))
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if is_factor(right):
            return Affine.of(inner(left) * factor(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right) if is_factor(right):
            return Affine.of(inner(left) * (1.0 / factor(right)))
    part = ast.unparse(node).replace("**", "^")
    remedy = "put that part in a meter of one agent, and add that meter up here"
    error = NotAffineError(place, f"{part!r} is not affine in the signals; {remedy}")
    error.signals = signals
    raise error
