"""Arithmetic on named quantities, such as ``-(P12 + P13) / (2 * H)``.

The text is parsed and walked, never executed. Every operation is analytic but for its kinks, so a
complex step gives derivatives that are exact to rounding.
"""

import ast
import cmath
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

MAX_LENGTH = 400
_STEP = 1e-100
_BINARY: dict[type, Callable[[complex, complex], complex]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_SIGNS: dict[type, int] = {ast.UAdd: 1, ast.USub: -1}
FUNCTIONS = {name: getattr(cmath, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")}
FUNCTIONS["abs"] = lambda number: -number if number.real < 0 else number
_CHOICES: dict[str, Callable[..., complex]] = {"min": min, "max": max}


class ExpressionError(ValueError):
    """The text is not arithmetic, or has no finite real value."""


@dataclass(frozen=True)
class Expression:
    """Numbers, names, ``+ - * / ^``, brackets, the functions in `FUNCTIONS`, min and max."""

    text: str

    def value(self, quantities: Mapping[str, float]) -> float:
        result = self._evaluate(quantities)
        if result.imag != 0 or not cmath.isfinite(result):
            raise ExpressionError(f"{self.text!r} has no finite real value")
        return result.real

    def derivative(self, quantities: Mapping[str, float], name: str) -> float:
        return self._evaluate({**quantities, name: complex(quantities[name], _STEP)}).imag / _STEP

    @property
    def names(self) -> set[str]:
        """Of the quantities in it. One of a neighbour is written ``agent.signal``."""
        nodes = list(ast.walk(_parse(self.text)))
        parts = [node.func for node in nodes if isinstance(node, ast.Call)]
        parts += [node.value for node in nodes if isinstance(node, ast.Attribute)]
        named = [node for node in nodes if isinstance(node, ast.Name | ast.Attribute)]
        return {ast.unparse(node) for node in named if node not in parts} - {"pi"}

    def fault(self) -> str | None:
        """Why it is not arithmetic, whatever the values of its quantities."""
        try:
            _walk(_parse(self.text), dict.fromkeys(self.names, cmath.nan))
        except (ArithmeticError, ValueError, RecursionError) as error:
            return str(error)
        return None

    def _evaluate(self, quantities: Mapping[str, complex]) -> complex:
        try:
            return _walk(_parse(self.text), quantities)
        except ExpressionError:
            raise
        except (ArithmeticError, ValueError, RecursionError) as error:
            raise ExpressionError(f"{self.text!r} has no finite real value ({error})") from None


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"an expression may have at most {MAX_LENGTH} characters")
    try:
        return ast.parse(text.strip().replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise ExpressionError(f"{text!r} is neither a number nor arithmetic") from None


def _walk(node: ast.expr, quantities: Mapping[str, complex]) -> complex:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return complex(number)
        case ast.Name(id=name) if name in quantities:
            return complex(quantities[name])
        case ast.Attribute(value=ast.Name(id=agent), attr=name) if f"{agent}.{name}" in quantities:
            return complex(quantities[f"{agent}.{name}"])
        case ast.Name(id="pi"):
            return complex(cmath.pi)
        case ast.Name(id=name):
            known = ", ".join(quantities) or "none"
            raise ExpressionError(f"{name!r} is not among the agent's parameters ({known})")
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _SIGNS:
            return _SIGNS[type(sign)] * _walk(operand, quantities)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
            return _BINARY[type(op)](_walk(left, quantities), _walk(right, quantities))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            return complex(FUNCTIONS[name](_walk(argument, quantities)))
        case ast.Call(func=ast.Name(id=name), args=[left, right], keywords=[]) if name in _CHOICES:
            both = _walk(left, quantities), _walk(right, quantities)
            return _CHOICES[name](both, key=lambda number: number.real)
    raise ExpressionError(
        f"{ast.unparse(node)!r} is not allowed: use numbers, parameters, + - * / ^ and "
        + ", ".join([*FUNCTIONS, *_CHOICES])
    )
