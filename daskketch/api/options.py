"""The options of a pass, checked before any data are touched."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from daskketch.errors import SketchError, check_choice, suggest, warn
from daskketch.operators import METHODS

FIT_OPTIONS = ("cov", "target", "combine", "estimator")


@dataclass(frozen=True, repr=False, kw_only=True)
class PassOptions:
    method: str = "countsketch"
    m: int | None = None
    J: int = 1
    pooling: str = "disjoint"
    seed: int | None = None
    names: Sequence[str] | None = None
    missing: str = "drop"
    weights: str | None = None
    weight_kind: str = "analytic"
    cluster: str | None = None
    filters: Any = None
    fraction: float | None = None
    csv: Mapping[str, Any] | None = None
    storage_options: Mapping[str, Any] | None = None
    client: Any = None
    progress: bool | None = None
    checkpoint: Any = None

    @classmethod
    def of(cls, options: Mapping[str, Any], others: Sequence[str] = ()) -> "PassOptions":
        """`others` are names that the caller handles itself."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known and name not in others:
                raise SketchError(f"There is no option {name!r} here.{suggest(name, [*known, *others])}")
        made = cls(**{name: value for name, value in options.items() if name in known})
        sized = made.m is not None or made.J > 1
        if sized and made.method == "exact" and options.get("precision") is not None:
            warn(
                "precision= uses method='exact', which ignores m and J. To sketch, pass method='countsketch'."
            )
        return made

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("pooling", self.pooling, ("disjoint", "independent"))
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("weight_kind", self.weight_kind, ("analytic", "frequency"))
        for name, least in (("m", 1), ("J", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None or name == "J":
                if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
                    raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}.")
                object.__setattr__(self, name, int(value))  # type: ignore[call-overload]
        for name in ("weights", "cluster"):
            if not isinstance(getattr(self, name), str | None):
                raise SketchError(
                    f"{name}= takes the name of one column, not a {type(getattr(self, name)).__name__}."
                )
        if self.fraction is not None and not (isinstance(self.fraction, Real) and 0 < self.fraction <= 1):
            raise SketchError(
                f"fraction is a share above 0 and at most 1, such as 0.02, not {self.fraction!r}."
            )
        if self.weight_kind == "frequency" and self.weights is None:
            raise SketchError("weight_kind='frequency' needs weights=, the column that holds the counts.")

    def drawn_seed(self) -> int:
        return secrets.randbits(32) if self.seed is None else self.seed
