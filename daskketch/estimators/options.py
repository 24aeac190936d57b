"""Every option, declared once: its default, its meaning, where it applies and whether it decides the sketch."""

import datetime as dt
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Literal

from daskketch.errors import SketchError, check_choice
from daskketch.estimators.vcov import cov_named
from daskketch.reductions.methods import METHODS

# "sketch" options say what is computed, "read" options how the data are reached, and "fit" options need no pass.
Stage = Literal["sketch", "read", "fit"]


@dataclass(frozen=True)
class Option:
    default: Any
    stage: Stage
    meaning: str
    choices: tuple[str, ...] = ()
    decides: bool = (
        False  # another value would give another sketch, so a checkpoint or an update must match it
    )


def _option(default: Any, stage: Stage, meaning: str, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(default, stage, meaning, **more)})


def _deciding(default: Any, meaning: str, **more: Any) -> Any:
    return _option(default, "sketch", meaning, decides=True, **more)


@dataclass(frozen=True, repr=False, kw_only=True)
class Options:
    """The options of a call, checked before any data are touched."""

    method: str = _deciding(
        "countsketch",
        "How the rows are compressed: 'countsketch' (the default); 'moments' for the full data's coefficients "
        "with robust errors from one pass; 'exact' for the full data's fit from two; or another in the manual.",
        choices=METHODS,
    )
    m: int | None = _deciding(
        None,
        "Rows in each sketch. By default the largest of 20,000/J, 2,000 and 20 times the number of terms. "
        "That counts a categorical as one term, so raise it if one has hundreds of levels and J > 1. "
        "For 'moments', the most bands: by default from 64 to 1,024, fewer for a wider design.",
    )
    J: int = _deciding(1, "How many sketches to make, all from the same pass.")
    pooling: str = _deciding(
        "disjoint",
        "Whether each row feeds one of the J sketches, or all.",
        choices=("disjoint", "independent"),
    )
    seed: int | None = _deciding(None, "Fixes the random numbers. By default one is drawn and recorded.")
    missing: str = _deciding(
        "drop", "Leave out and count the rows in which a term is missing, or stop.", choices=("drop", "raise")
    )
    weights: str | None = _deciding(
        None,
        "The column that weights each row. A negative weight is an error, and a row of weight zero is not an "
        "observation.",
    )
    weight_kind: str = _deciding(
        "analytic",
        "Whether the weights are precisions or sampling weights, or whole counts of repeated rows. "
        "With counts, `nobs` is their sum.",
        choices=("analytic", "frequency"),
    )
    cluster: str | Sequence[str] | None = _deciding(
        None, "The column that identifies clusters, or a list of two for two-way clustered errors."
    )
    fraction: float | None = _deciding(
        None, "Read only this share of the Parquet row groups, drawn at random."
    )
    precision: Mapping[str, float] | None = _option(
        None,
        "sketch",
        "Read random row groups until each named coefficient's standard error is this small. The default "
        "method is then 'exact'.",
    )
    filters: Any = _option(
        None, "read", "Keep only these rows, as in ``[('year', '>=', 2020)]``.", decides=True
    )
    version: int | None = _option(
        None,
        "read",
        "The version of a Delta table, or the snapshot id of an Iceberg table. By default the latest.",
    )
    as_of: Any = _option(
        None,
        "read",
        "Read a Delta or Iceberg table as it was at this date or time, in UTC unless it has a zone.",
    )
    csv: Mapping[str, Any] | None = _option(
        None, "read", "How CSV files were saved, where that cannot be guessed.", decides=True
    )
    names: Sequence[str] | None = _option(
        None, "read", "The names of an array's columns; x0, x1, ... by default."
    )
    storage_options: Mapping[str, Any] | None = _option(
        None, "read", "Passed to fsspec: an endpoint or credentials, for instance."
    )
    client: Any = _option(
        None, "read", "The Dask client that runs the pass. By default the active one, or else local threads."
    )
    progress: bool | None = _option(
        None, "read", "Show a progress bar. By default on a terminal or in a notebook."
    )
    checkpoint: Any = _option(
        None, "read", "A folder or URL that keeps finished work, so that a lost run resumes."
    )
    cov: str | None = _option(
        None,
        "fit",
        "The covariance. By default 'cluster' with `cluster` or `fraction`, and otherwise 'robust'. "
        "'jackknife' is for method='moments'. Other packages' spellings are accepted too: 'HC1', 'hetero', "
        "'iid', 'nonrobust', 'unadjusted', 'clustered' and 'CRV1'.",
        choices=("robust", "classical", "cluster", "jackknife"),
    )
    target: str = _option(
        "population",
        "fit",
        "Whether intervals are for the true coefficients, or for the fit that all rows would give.",
        choices=("population", "sample"),
    )
    combine: str = _option(
        "average", "fit", "Average the J fits, or fit all their rows at once.", choices=("average", "stack")
    )
    estimator: str = _option(
        "complete",
        "fit",
        "'partial' and 'combined' use the exact X'y, and are for OLS. 'liml' is for a fit with instruments.",
        choices=("complete", "partial", "combined", "liml"),
    )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options among a function's arguments, where `method=None` stands for the default."""
        given = {name: value for name, value in arguments.items() if name in OPTIONS}
        if given.get("method") is None:
            # A sketch's own variance would not shrink as more row groups are read.
            given["method"] = "countsketch" if given.get("precision") is None else "exact"
        return cls(**given)

    def __post_init__(self) -> None:
        if self.cov is not None:
            object.__setattr__(self, "cov", cov_named(self.cov))
        for name, option in OPTIONS.items():
            if option.choices and getattr(self, name) is not option.default:
                check_choice(name, getattr(self, name), option.choices)
        for name, least in (("m", 1), ("J", 1), ("seed", 0), ("version", 0)):
            value = getattr(self, name)
            if value is not None or name == "J":
                if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
                    raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}.")
                object.__setattr__(self, name, int(value))  # type: ignore[call-overload]
        if not isinstance(self.weights, str | None):
            raise SketchError(f"weights= takes the name of one column, not a {type(self.weights).__name__}.")
        if not isinstance(self.cluster, str | None):
            object.__setattr__(self, "cluster", _cluster_columns(self.cluster))
        if self.fraction is not None and not (isinstance(self.fraction, Real) and 0 < self.fraction <= 1):
            raise SketchError(
                f"fraction is a share above 0 and at most 1, such as 0.02, not {self.fraction!r}."
            )
        if self.as_of is not None:
            if self.version is not None:
                raise SketchError("Give version= or as_of=, not both: each chooses the table's snapshot.")
            object.__setattr__(self, "as_of", instant(self.as_of))
        if self.weight_kind == "frequency" and self.weights is None:
            raise SketchError("weight_kind='frequency' needs weights=, the column that holds the counts.")

    @property
    def clusters(self) -> tuple[str, ...]:
        return (self.cluster,) if isinstance(self.cluster, str) else tuple(self.cluster or ())

    @property
    def of_fit(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FIT_OPTIONS}

    def drawn_seed(self) -> int:
        return secrets.randbits(32) if self.seed is None else self.seed


def _cluster_columns(given: Any) -> str | list[str]:
    """One column as its name, and two as a list."""
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise SketchError(
            f"cluster= takes the name of one column, or a list of two, not a {type(given).__name__}."
        )
    if not 1 <= len(set(given)) == len(given) <= 2:
        raise SketchError(f"cluster= takes one column or two different ones, but was given {list(given)!r}.")
    return list(given) if len(given) > 1 else given[0]


OPTIONS: Mapping[str, Option] = {each.name: each.metadata["option"] for each in fields(Options)}
FIT_OPTIONS = tuple(name for name, option in OPTIONS.items() if option.stage == "fit")
DECIDING = tuple(name for name, option in OPTIONS.items() if option.decides)


def instant(value: Any) -> dt.datetime:
    """Only ISO 8601 is taken as text, since 03/04/2024 could be either of two days."""
    try:
        moment = dt.datetime.fromisoformat("" if isinstance(value, Real) else str(value))
    except ValueError:
        raise SketchError(
            f"as_of takes a date or a time, such as '2024-03-31' or '2024-03-31T18:00-04:00', not {value!r}."
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
