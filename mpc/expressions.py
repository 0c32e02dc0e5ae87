"""Arithmetic on named quantities, such as ``-(P12 + P13) / (2 * H)``.

The text is parsed and walked, never executed. Every operation is analytic but for its kinks, so a
complex step gives derivatives that are exact to rounding.
"""

import ast
import cmath
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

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

# A name is a word, or any text in backticks. One of a neighbour is AGENT.SIGNAL, as in `3.level`.
_WORD = r"(?:[^\W\d]\w*|`[^`]+`)"
_NUMBER = r"(?:\d[\d_]*\.?[\d_]*|\.\d+)(?:[eE][-+]?\d+)?(?![\w`.])"
_TOKEN = re.compile(rf"(?<![\w.])(?:{_NUMBER}|(?P<name>(?:(?:\w+|`[^`]+`)\.)?{_WORD}))")


class ExpressionError(ValueError):
    """The text is not arithmetic, or has no finite real value."""


@dataclass(frozen=True)
class Expression:
    """Numbers, names, ``+ - * / ^``, brackets, the functions in `FUNCTIONS`, min and max.

    Adding or multiplying expressions gives a new one, which keeps the text for its errors.
    """

    text: str
    derived: ast.expr | None = field(default=None, repr=False)  # its tree, if not the text's

    @property
    def tree(self) -> ast.expr:
        return self.derived or _parse(self.text)

    def value(self, quantities: Mapping[str, float]) -> float:
        result = self._evaluate(quantities)
        if result.imag != 0 or not cmath.isfinite(result):
            raise ExpressionError(f"{self.text!r} has no finite real value")
        return result.real

    def derivative(self, quantities: Mapping[str, float], name: str) -> float:
        if name not in self.names:
            return 0.0
        return self._evaluate({**quantities, name: complex(quantities[name], _STEP)}).imag / _STEP

    @cached_property
    def names(self) -> set[str]:
        """Of the quantities in it. One of a neighbour is written ``agent.signal``."""
        nodes = list(ast.walk(self.tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        return {n.id for n in nodes if isinstance(n, ast.Name) and n not in functions} - {"pi"}

    def fault(self) -> str | None:
        """Why it is not arithmetic, whatever the values of its quantities."""
        try:
            _walk(self.tree, dict.fromkeys(self.names, cmath.nan))
        except (ArithmeticError, ValueError, RecursionError) as error:
            return str(error)
        return None

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._combined(self, ast.Add(), other)

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0):
            return 0.0
        return self if _is(other, 1) else self._combined(self, ast.Mult(), other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __rtruediv__(self, other: Any) -> Any:
        return self._combined(other, ast.Div(), self)

    def _combined(self, left: Any, operation: ast.operator, right: Any) -> Any:
        if not all(isinstance(each, Expression | int | float) for each in (left, right)):
            return NotImplemented
        first, second = (
            each.tree if isinstance(each, Expression) else ast.Constant(float(each))
            for each in (left, right)
        )
        return Expression(self.text, ast.BinOp(first, operation, second))

    def _evaluate(self, quantities: Mapping[str, complex]) -> complex:
        try:
            return _walk(self.tree, quantities)
        except ExpressionError:
            raise
        except (ArithmeticError, ValueError, RecursionError) as error:
            raise ExpressionError(f"{self.text!r} has no finite real value ({error})") from None


def _is(value: Any, number: int) -> bool:
    return isinstance(value, int | float) and value == number


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    """Python's parser sees placeholders, so a signal may be called `import`."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"an expression may have at most {MAX_LENGTH} characters")
    names: dict[str, str] = {}

    def hidden(token: re.Match[str]) -> str:
        if not token["name"]:
            return token[0]
        names[placeholder := f"_{len(names)}"] = token["name"].replace("`", "")
        return placeholder

    plain = _TOKEN.sub(hidden, text).replace("^", "**").replace("−", "-")
    try:
        tree = ast.parse(" ".join(plain.split()), mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise ExpressionError(f"{text!r} is neither a number nor arithmetic") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            raise ExpressionError(
                f"{text!r} is not allowed: put a name in backticks, not in quotes"
            )
    return tree


def _walk(node: ast.expr, quantities: Mapping[str, complex]) -> complex:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return complex(number)
        case ast.Name(id=name) if name in quantities:
            return complex(quantities[name])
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
