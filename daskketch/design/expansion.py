"""Expands one side of a formula into terms, in formulaic's order.

formulaic reads the text into a syntax tree. The operators are applied here, since its own expansion has no
bound on its work, drops terms silently, and takes a column named 1 for the constant.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from daskketch.design.coding import MAX_COLUMNS

QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")
_STAND_IN = re.compile(r"_quoted_name_(\d+)_")

# Terms may be subtracted again, so a part of a formula may be larger than the whole.
_MOST_TERMS = 5 * MAX_COLUMNS
_MOST_STEPS = 10_000_000  # factors that are multiplied in all
_TOO_MANY = f"it expands to too many terms, and a sketch holds at most {MAX_COLUMNS:,} columns."


class Atom(NamedTuple):
    """A factor as it was typed."""

    text: str
    kind: str  # "name" of a column, "python" or a literal "value"


Product = tuple[Atom, ...]
_ONE = Atom("1", "value")


@dataclass
class Expansion:
    """The terms, each with the number before it, and whatever was typed but had no effect."""

    terms: list[tuple[Product, float]] = field(default_factory=list)
    squares: list[str] = field(default_factory=list)  # as in x**2 and x:x
    overlaps: list[str] = field(default_factory=list)  # as in x * (x + z)
    repeated: list[str] = field(default_factory=list)  # as in x + x
    absent: list[str] = field(default_factory=list)  # subtracted, but not there
    absent_from_dot: list[str] = field(default_factory=list)  # the same, for a name that follows "."
    absent_constant: str = ""  # "1" or "0", if it was written where there is no constant to remove
    empty_dot: bool = False


@dataclass
class _Sum:
    terms: dict[frozenset[Atom], Product]
    has_dot: bool = False


@lru_cache(maxsize=256)
def expand(text: str, constant: bool, dot: tuple[str, ...] = ()) -> Expansion:
    """`dot` holds the names that "." stands for. Raises a ValueError that says what is wrong."""
    hidden, quoted = _hide_quoted(text)
    expander = _Expander(hidden, quoted, dot)
    try:
        tree = DefaultFormulaParser(include_intercept=constant, feature_flags=set()).get_ast(hidden)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise ValueError(expander.restored(str(error).partition("\n")[0])) from None
    products = list(expander.evaluate(tree).terms.values()) if tree is not None else []
    if len(products) > MAX_COLUMNS:
        raise ValueError(_TOO_MANY)
    terms = sorted(map(_scaled, products), key=lambda term: len(term[0]))
    seen: set[frozenset[Atom]] = set()
    for factors, _ in terms:
        if frozenset(factors) in seen:
            raise ValueError(f"{_spelled(factors)!r} comes twice, with different numbers before it.")
        seen.add(frozenset(factors))
    expander.found.terms = terms
    return expander.found


class _Expander:
    def __init__(self, text: str, quoted: Sequence[str], dot: Sequence[str]) -> None:
        self.text, self.quoted, self.dot = text, quoted, dot
        self.found, self.steps = Expansion(), 0

    def restored(self, text: str) -> str:
        return _STAND_IN.sub(lambda found: self.quoted[int(found[1])], text)

    def evaluate(self, tree: Any) -> _Sum:
        """Without recursion, since a long sum is a deep tree."""
        order, waiting = [], [tree]
        while waiting:
            order.append(waiting.pop())
            waiting += order[-1].args if isinstance(order[-1], ASTNode) else ()
        stack: list[_Sum] = []
        for node in reversed(order):
            if isinstance(node, ASTNode):
                operands = [stack.pop() for _ in node.args][::-1]
                stack.append(self._apply(node, *operands))
            else:
                stack.append(_sum_of([(self._atom(node),)]))
        return stack[0]

    def _atom(self, token: Any) -> Atom:
        text, kind = token.token, token.kind.value
        if _STAND_IN.fullmatch(text) and kind == "name":
            return Atom(self.restored(text)[1:-1], kind)
        text = self.restored(text)
        return Atom(text, "name" if text.isidentifier() else kind)

    def _apply(self, node: Any, *operands: _Sum) -> _Sum:
        match node.operator.symbol, operands:
            case ".", ():
                self.found.empty_dot |= not self.dot
                return _sum_of([(Atom(name, "name"),) for name in self.dot], has_dot=True)
            case "+" | "~", (only,):
                return only
            case "-", (only,):
                return self._subtract(_Sum({}), only, node)
            case "-", (left, right):
                return self._subtract(left, right, node)
            case "+", (left, right):
                self.found.repeated += [
                    _spelled(term) for key, term in right.terms.items() if key in left.terms
                ]
                return self._add(left, right)
            case ":", (left, right):
                return self._interact(left, right)
            case "*", (left, right):
                products = self._interact(left, right)
                return self._add(self._add(left, right), products)
            case ("/", (outer, inner)) | ("in", (inner, outer)) if outer.terms:
                common = tuple(dict.fromkeys(atom for term in outer.terms.values() for atom in term))
                return self._add(outer, self._interact(_sum_of([common], outer.has_dot), inner))
            case "**" | "^", (base, exponent):
                return self._power(base, exponent, node)
        raise ValueError(f"{node.operator.symbol!r} cannot be used there.")

    def _add(self, left: _Sum, right: _Sum) -> _Sum:
        self._count(len(right.terms), len(left.terms))
        for key, term in right.terms.items():
            left.terms.setdefault(key, term)
        left.has_dot |= right.has_dot
        return left

    def _subtract(self, left: _Sum, right: _Sum, node: Any) -> _Sum:
        for key, term in right.terms.items():
            if left.terms.pop(key, None) or right.has_dot:
                continue
            if term == (_ONE,):
                # formulaic rewrites 0 as -1, with a token that has no place in the text.
                self.found.absent_constant = "1" if getattr(node.args[-1], "source", True) else "0"
            elif left.has_dot and len(term) == 1 and term[0].kind == "name":
                self.found.absent_from_dot.append(term[0].text)
            else:
                self.found.absent.append(_spelled(term))
        return left

    def _interact(self, left: _Sum, right: _Sum) -> _Sum:
        if not (left.has_dot or right.has_dot):
            shared = frozenset().union(*left.terms) & frozenset().union(*right.terms) - {_ONE}
            single = len(left.terms) == len(right.terms) == 1
            (self.found.squares if single else self.found.overlaps).extend(
                sorted(atom.text for atom in shared)
            )
        return self._multiply(left, right)

    def _multiply(self, left: _Sum, right: _Sum) -> _Sum:
        terms: dict[frozenset[Atom], Product] = {}
        right_factors = sum(map(len, right.terms))
        for left_key, left_term in left.terms.items():
            self._count(len(left_key) * len(right.terms) + right_factors, len(terms))
            for right_key, right_term in right.terms.items():
                if (key := left_key | right_key) not in terms:
                    terms[key] = tuple(dict.fromkeys(left_term + right_term))
        return _Sum(terms, left.has_dot or right.has_dot)

    def _power(self, base: _Sum, exponent: _Sum, node: Any) -> _Sum:
        match list(exponent.terms.values()):
            case [(Atom(digits, "value"),)] if digits.isdecimal() and int(digits):
                degree = int(digits)
            case _:
                raise ValueError(
                    "** and ^ take a positive integer, as in (a + b)**2. Write I(x**0.5) for a power of a "
                    "column, and a:b for an interaction. a^b crosses two effects only after a bar."
                )
        if degree > 1 and len(base.terms) == 1:
            # A list of names that was joined into "(...)**2" may happen to hold only one.
            listed = base.has_dot or self._is_bracketed(node.args[0])
            (self.found.overlaps if listed else self.found.squares).extend(map(_spelled, base.terms.values()))
        result = base
        for _ in range(min(degree - 1, len(base.terms))):
            result = self._multiply(result, base)
        return result

    def _is_bracketed(self, token: Any) -> bool:
        start = getattr(token, "source_start", None)
        return start is not None and bool(
            re.search(rf"\(\s*{re.escape(token.token)}\s*\)", self.text[max(start - 2, 0) :])
        )

    def _count(self, steps: int, terms: int) -> None:
        self.steps += steps
        if self.steps > _MOST_STEPS or terms > _MOST_TERMS:
            raise ValueError(_TOO_MANY)


def _sum_of(products: Iterable[Product], has_dot: bool = False) -> _Sum:
    return _Sum({frozenset(product): product for product in products}, has_dot)


def _spelled(product: Product) -> str:
    return ":".join(atom.text for atom in product) or "1"


def _scaled(product: Product) -> tuple[Product, float]:
    """The factors that are not numbers, and the product of those that are."""
    scale = 1.0
    for text, kind in product:
        if kind != "value":
            continue
        if not text.replace(".", "", 1).isdecimal() or (len(product) == 1 and text != "1"):
            raise ValueError(
                f"{text} is not a term. Put a column's name in back quotes. A number can only scale a term, "
                "as in 2:x."
            )
        scale *= float(text)
    return tuple(atom for atom in product if atom.kind != "value"), scale


def _hide_quoted(text: str) -> tuple[str, list[str]]:
    """Swaps back-quoted names for stand-ins. formulaic would garble scale(`a`), and take `.` for an operator."""
    quoted: dict[str, int] = {}

    def swap(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        return f"_quoted_name_{quoted.setdefault(found[0], len(quoted))}_"

    return QUOTED.sub(swap, text), list(quoted)
