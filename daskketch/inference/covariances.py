"""The one table that chooses how a fit's covariance is estimated. It needs nothing that a pass finds."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from daskketch.compressed import SketchKind
from daskketch.errors import SketchError
from daskketch.inference.results import FitOptions


class Groups(Enum):
    """The units that may be independent of each other."""

    ROWS = auto()
    CLUSTERS = auto()
    SOME_ROW_GROUPS = auto()  # a random share of them was read
    ALL_ROW_GROUPS = auto()  # a share was asked for, and it came to all of them


class Covariance(Enum):
    """Each is one module of `variance`."""

    CLASSICAL = auto()  # σ²(X'X)⁻¹ of the full data
    SECOND_PASS = auto()  # the sandwich of the full data's scores
    MOMENTS = auto()  # the same, or the jackknife, from cross-products in bands
    ZERO = auto()  # the full fit about itself
    BANDS = auto()  # from how the bands of a sketch's rows differ
    PROJECTION = auto()
    SAMPLE = auto()


@dataclass(frozen=True)
class Setting:
    kind: SketchKind
    groups: Groups
    instrumented: bool = False
    data_at_hand: bool = False  # so that a second pass can be made

    @classmethod
    def of(
        cls,
        kind: SketchKind,
        clusters: int,
        share_read: float | None,
        instrumented: bool,
        data_at_hand: bool = False,
    ) -> "Setting":
        if share_read is None:
            return cls(kind, Groups.CLUSTERS if clusters else Groups.ROWS, instrumented, data_at_hand)
        if clusters:
            raise SketchError(
                "cluster= cannot be used on a share of the row groups, which cut across clusters."
            )
        groups = Groups.SOME_ROW_GROUPS if share_read < 1 else Groups.ALL_ROW_GROUPS
        return cls(kind, groups, instrumented, data_at_hand)


_NO_CLUSTERS = "cov='cluster' needs clusters. Read the data with cluster='column'."
_NO_ROWS = "An exact fit or moments with cluster= give clustered or classical errors. Drop cluster=."
NO_ROBUST_ERRORS = "An exact fit on some of the row groups has no robust errors. Leave cov unset."

_C, _G = Covariance, Groups
_FAMILIES = {
    SketchKind.EXACT: "exact",
    SketchKind.MOMENTS: "moments",
    **dict.fromkeys([SketchKind.HASHED, SketchKind.DENSE, SketchKind.ORTHOGONAL], "projection"),
    **dict.fromkeys([SketchKind.SAMPLED, SketchKind.RESAMPLED, SketchKind.GREEDY], "sample"),
}
_COLUMNS = ("robust", "classical", "cluster", "sample")
# A covariance, or the reason why there is none. The last column is for target="sample", whatever cov is.
_TABLE: dict[tuple[str, Groups], tuple[Covariance | str, ...]] = {
    ("sample", _G.ROWS):                 (_C.SAMPLE,        _C.SAMPLE,     _NO_CLUSTERS,   _C.SAMPLE),
    ("projection", _G.ROWS):             (_C.PROJECTION,    _C.PROJECTION, _NO_CLUSTERS,   _C.PROJECTION),
    ("projection", _G.CLUSTERS):         (_C.PROJECTION,    _C.PROJECTION, _C.BANDS,       _C.PROJECTION),
    ("projection", _G.SOME_ROW_GROUPS):  (_C.PROJECTION,    _C.PROJECTION, _C.BANDS,       _C.BANDS),
    ("projection", _G.ALL_ROW_GROUPS):   (_C.PROJECTION,    _C.PROJECTION, _C.BANDS,       _C.PROJECTION),
    ("exact", _G.ROWS):                  (_C.SECOND_PASS,   _C.CLASSICAL,  _NO_CLUSTERS,   _C.ZERO),
    ("exact", _G.CLUSTERS):              (_NO_ROWS,         _C.CLASSICAL,  _C.SECOND_PASS, _C.ZERO),
    ("exact", _G.SOME_ROW_GROUPS):       (NO_ROBUST_ERRORS, _C.CLASSICAL,  _C.BANDS,       _C.BANDS),
    ("exact", _G.ALL_ROW_GROUPS):        (_C.SECOND_PASS,   _C.CLASSICAL,  _C.BANDS,       _C.ZERO),
    ("moments", _G.ROWS):                (_C.MOMENTS,       _C.CLASSICAL,  _NO_CLUSTERS,   _C.ZERO),
    ("moments", _G.CLUSTERS):            (_NO_ROWS,         _C.CLASSICAL,  _C.MOMENTS,     _C.ZERO),
    ("moments", _G.SOME_ROW_GROUPS):     (_C.MOMENTS,       _C.CLASSICAL,  _C.MOMENTS,     _C.MOMENTS),
    ("moments", _G.ALL_ROW_GROUPS):      (_C.MOMENTS,       _C.CLASSICAL,  _C.MOMENTS,     _C.ZERO),
}  # fmt: skip


def covariance_for(setting: Setting, cov: str, target: str = "population") -> Covariance:
    row = _TABLE.get((_FAMILIES[setting.kind], setting.groups))
    if row is None:
        raise SketchError(
            "This method cannot give clustered errors. Use method='moments', 'countsketch' or 'exact'."
        )
    if cov == "jackknife":  # it serves wherever moments have a sandwich
        if setting.kind is not SketchKind.MOMENTS:
            raise SketchError(
                "cov='jackknife' needs the cross-products of each cluster. Use ols or iv with method='moments'."
            )
        cov = default_cov(setting)
    entry = row[_COLUMNS.index(cov)]
    if target == "sample" and entry != _NO_CLUSTERS:
        entry = row[-1]
    if isinstance(entry, str):
        raise SketchError(entry)
    return entry


def default_cov(setting: Setting) -> str:
    return "cluster" if setting.groups in (Groups.CLUSTERS, Groups.SOME_ROW_GROUPS) else "robust"


def for_instrument_tests(setting: Setting, options: FitOptions) -> FitOptions:
    """The jackknife is for coefficients. Tests of instruments take the sandwich by the same groups."""
    return replace(options, cov=default_cov(setting)) if options.cov == "jackknife" else options


def choose(
    setting: Setting,
    cov: str | None = None,
    target: str = "population",
    combine: str = "average",
    estimator: str = "complete",
) -> FitOptions:
    """The options to use, with warnings about them. Those that cannot work are refused."""
    _check_estimator(setting, estimator)
    sampled = setting.groups is Groups.SOME_ROW_GROUPS
    # LIML has no mean, so an average of J fits would be as wild as one. Nor has one sketch enough row groups.
    combine = "stack" if estimator == "liml" or sampled else combine
    chosen = "cluster" if sampled and target == "sample" else cov or default_cov(setting)
    warnings = _row_group_warnings(setting, chosen)
    if covariance_for(setting, chosen, target) is Covariance.SECOND_PASS and not setting.data_at_hand:
        lack = (
            f"An exact sketch holds only cross-products, and cov={chosen!r} takes a second pass over the data"
        )
        remedy = "Fit with ols(formula, data, method='exact') or iv(...), or sketch with method='moments'."
        if cov is not None or chosen == "cluster":
            raise SketchError(f"{lack}. {remedy} cov='classical' needs no pass.")
        chosen, warnings = "classical", (*warnings, f"{lack}, so these errors are classical. {remedy}")
    return FitOptions(chosen, target, combine, estimator, warnings)


def _check_estimator(setting: Setting, estimator: str) -> None:
    if estimator == "liml" and not setting.instrumented:
        raise SketchError("estimator='liml' needs instruments. Use iv, or estimator='complete'.")
    if estimator not in ("partial", "combined"):
        return
    if setting.instrumented:
        raise SketchError(f"estimator={estimator!r} is for OLS only. Use estimator='complete'.")
    if setting.groups is not Groups.ROWS:
        raise SketchError(
            f"estimator={estimator!r} cannot be used with cluster=, fraction= or precision=. Use 'complete'."
        )
    if setting.kind not in (SketchKind.HASHED, SketchKind.DENSE):
        raise SketchError(
            f"estimator={estimator!r} needs a projection with independent rows, such as method='countsketch' or "
            "'gaussian'. Use estimator='complete'."
        )


def _row_group_warnings(setting: Setting, cov: str) -> tuple[str, ...]:
    if cov == "cluster":
        return ()
    if setting.groups is Groups.SOME_ROW_GROUPS:
        return (
            f"cov={cov!r} treats the rows as a random sample, but whole row groups were drawn. If the files "
            "are sorted, the errors are far too small. Leave cov unset.",
        )
    if setting.groups is Groups.ALL_ROW_GROUPS:
        return (
            "Every row group was read, so the errors are those of a full pass: they treat rows, and no "
            "longer row groups, as independent. cov='cluster' keeps the row groups.",
        )
    return ()
