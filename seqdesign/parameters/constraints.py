"""Conditions that the parameters must meet: functions of them by name, or text."""

from __future__ import annotations

import ast
import contextlib
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from seqdesign.errors import InputError, listed, suggestion

OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.And: np.logical_and, ast.Or: np.logical_or},
}
FUNCTIONS: dict[str, Any] = {
    **{"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10},
    **{"min": np.minimum, "max": np.maximum},
}


@dataclass(frozen=True)
class Constraint:
    title: str
    names: tuple[str, ...]
    function: Callable[..., Any]

    @classmethod
    def stated(cls, stated: Any, place: int, known: Collection[str]) -> Constraint:
        """`place` counts from one, and `known` names the parameters."""
        if isinstance(stated, str):
            title, tree = f'"{stated}"', _parsed(stated)
            called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
            names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]
            function: Callable[..., Any] = partial(_value, stated, tree)
        elif callable(stated):
            title = name if (name := getattr(stated, "__name__", "")).isidentifier() else f"number {place}"
            slots, function = inspect.signature(stated).parameters.values(), stated
            named = [one for one in slots if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
            names = [one.name for one in named if one.name in known or one.default is one.empty]
            names += list(known) * any(one.kind == one.VAR_KEYWORD for one in slots)
        else:
            raise InputError(f'constraints holds {stated!r}; give a function of the parameters, or text like "a <= b".')
        for name in names:
            if name not in known:
                raise InputError(
                    f'The constraint {title} takes "{name}", which is not among the parameters {listed(known)}.'
                    f"{suggestion(name, known)}"
                )
        return cls(title, tuple(dict.fromkeys(names)), function)

    def holds(self, values: Mapping[str, Any], n: int) -> Any:
        """For each of n rows, given a column for each parameter. A function that takes no arrays gets numbers."""
        columns = {name: values[name] for name in self.names}
        with np.errstate(all="ignore"):
            with contextlib.suppress(Exception):
                found = np.asarray(self.function(**{name: column.copy() for name, column in columns.items()}))
                if found.shape == (n,) and found.dtype == bool:
                    return found
            return np.array([self._at({name: one[i].item() for name, one in columns.items()}) for i in range(n)], bool)

    def _at(self, row: dict[str, Any]) -> Any:
        try:
            found = self.function(**row)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The constraint {self.title} gave {type(error).__name__} at {row}: {error}.") from error
        if not isinstance(found, bool | np.bool_):
            raise InputError(
                f"The constraint {self.title} gives {found!r} at {row}; it should be true or false, as a <= b is."
            )
        return found


def _parsed(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip().replace("≤", "<=").replace("≥", ">=").replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f'The constraint "{text}" cannot be read; write it like "0 < a + 2 * b <= 1".') from None


def _value(text: str, tree: ast.expr, /, **values: Any) -> Any:
    """The tree is walked here, so nothing in the text is ever run."""

    def of(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return values[name] * np.float64(1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](of(left), of(right))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](of(operand))
            case ast.BoolOp(op=op, values=parts):
                return reduce(OPERATORS[type(op)], map(of, parts))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in OPERATORS for op in ops):
                pairs = zip(ops, itertools.pairwise(map(of, [left, *rest])), strict=True)
                return reduce(np.logical_and, (OPERATORS[type(op)](*pair) for op, pair in pairs))
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as parts, keywords=[]) if name in ("min", "max"):
                return reduce(FUNCTIONS[name], map(of, parts))
            case ast.Call(func=ast.Name(id=name), args=[part], keywords=[]) if name in FUNCTIONS:
                return FUNCTIONS[name](of(part))
        raise InputError(
            f'The constraint "{text}" holds "{ast.unparse(node)}". It may hold parameters, numbers, arithmetic, '
            f"comparisons, and, or, not, and the functions {', '.join(FUNCTIONS)}."
        )

    return of(tree)
