"""t tests, F tests and intervals for linear restrictions R·β = q."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from daskketch.errors import SketchError, check_choice
from daskketch.inference.linalg import collinear
from daskketch.inference.results import Estimate, FTest, TTest, Variance

_ROWS_FOR_JOINT_TESTS = 50  # at which a 5% test rejects up to about 7% of the time


def t_test(
    estimate: Estimate,
    R: ArrayLike | None = None,
    q: ArrayLike | None = None,
    *,
    statistic: str | None = None,
) -> TTest:
    """Test each row of R on its own. Without R, test each coefficient."""
    matrix, values = _restrictions(estimate, R, q)
    if statistic is not None:
        return _pooled_t_test(estimate, matrix, values, statistic)
    effect, error = _apply(matrix, estimate.params, estimate.covariance)
    df = estimate.df if matrix is None else np.where(matrix != 0, estimate.df, np.inf).min(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _two_sided((effect - values) / error, df, effect, error)


def intervals(estimate: Estimate, alpha: float = 0.05, R: ArrayLike | None = None) -> np.ndarray:
    """The lower and upper limit for each row of R, or for each coefficient."""
    return interval_of(t_test(estimate, R), alpha)


def interval_of(test: TTest, alpha: float) -> np.ndarray:
    if not 0 < alpha < 1:
        raise SketchError(f"alpha={alpha!r} must lie between 0 and 1. Use 0.05 for 95% intervals.")
    reach = -special.stdtrit(test.df, alpha / 2) * test.error
    return np.column_stack([test.effect - reach, test.effect + reach])


def f_test(estimate: Estimate, R: ArrayLike | None = None, q: ArrayLike | None = None) -> FTest:
    """Test all rows of R together. Rows that follow from earlier ones are left out."""
    matrix, values = _restrictions(estimate, R, q)
    if matrix is None:
        matrix = np.eye(len(estimate.params))
    matrix, values = without_redundant(matrix, values)
    count, statistic = len(matrix), np.nan
    if count <= estimate.rank:
        statistic = wald(matrix @ estimate.params - values, matrix @ estimate.covariance @ matrix.T)
    test = f_reference(statistic, count, estimate, np.flatnonzero(matrix.any(axis=0)))
    if np.isnan(test.statistic):
        raise SketchError(untestable(count, estimate))
    return test


def untestable(count: int, source: Estimate | Variance) -> str:
    """Why the covariance cannot test so many restrictions together, and what would."""
    start = f"The covariance cannot test these {count:,} restrictions together"
    if source.banding is not None and 0 < source.banding.bands < 2 * count:
        # Bands that stay empty do not count, so there is some room to spare.
        needed = max(1 << (2 * count - 1).bit_length(), 2 * source.banding.bands)
        return f"{start}: {source.banding.bands:,} bands are too few. Sketch with m={needed} or more."
    cause = (
        "too few clusters or row groups lie behind it" if count > source.rank else "it is singular along them"
    )
    return f"{start}: {cause}. Test fewer at once."


def overrejection(count: int, source: Estimate | Variance) -> list[str]:
    """A warning, if HC1 is too noisy for so many restrictions. Its excess rejections grow as count^1.5/rows."""
    rows, needed = float(source.df.min()), _ROWS_FOR_JOINT_TESTS * count**1.5
    if not source.row_wise or count == 1 or rows >= needed:
        return []
    return [
        f"A robust test of {count:,} restrictions on {rows:,.0f} spare rows rejects a true null too often. Use m·J "
        f"of {needed:,.0f} or more, or method='gaussian', whose errors do not rest on single rows."
    ]


def wald(gap: np.ndarray, covariance: np.ndarray) -> float:
    """gap'·covariance⁻¹·gap over the number of gaps; NaN if the covariance is singular."""
    if not (covariance.diagonal() > 0).all():
        return np.nan
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    if values[0] < 1e-13 * values[-1]:
        return np.nan
    return float(np.mean((gap / errors @ vectors) ** 2 / values))


def f_reference(
    statistic: float, count: int, source: Estimate | Variance, involved: np.ndarray | slice, tests: int = 1
) -> FTest:
    """Refer a Wald statistic, or the mean of `tests` independent ones, to the F distribution.

    It tests `count` restrictions on the `involved` coefficients of `source`. A covariance from bands has
    few degrees of freedom, which makes the statistic Hotelling's T²: F after rescaling.
    """
    df = float(source.df[involved].min())
    if source.band_shares is not None and count > 1:
        wishart = max(_wishart_df(source.df[involved], source.band_shares[:, involved]), count)
        df = wishart - count + 1
        statistic *= df / wishart
    return FTest(statistic, float(special.fdtrc(count * tests, df, statistic)), (count * tests, df))


def _wishart_df(df: np.ndarray, shares: np.ndarray) -> float:
    """Degrees of freedom of the Wishart matrix whose entries vary as much in total as the covariance's.

    With shares v of q coefficients, that total is Σ_b (Σ_k v_bk)² + Σ_b Σ_k v_bk², and a Wishart's is
    q(q + 1)/df. What fitting costs each coefficient's own degrees of freedom is carried over.
    """
    q, own = len(df), np.mean(1 / df)
    fitting = own - np.mean(np.sum(shares**2, axis=0))
    return float((q + 1) / (q * (np.sum(shares.mean(axis=1) ** 2) + fitting) + own))


def _pooled_t_test(
    estimate: Estimate, matrix: np.ndarray | None, values: np.ndarray, statistic: str
) -> TTest:
    """Lee and Ng (2020), eq. 11."""
    check_choice("statistic", statistic, ["T1", "T2"])
    J = len(estimate.sketch_covariances)
    if J < 2:
        raise SketchError(
            f"{statistic} pools separate fits, so it needs J of 2 or more and combine='average'."
        )
    pairs = zip(estimate.sketch_params, estimate.sketch_covariances, strict=True)
    effects, errors = np.array([_apply(matrix, *pair) for pair in pairs]).transpose(1, 0, 2)
    effect, error = effects.mean(axis=0), np.sqrt((errors**2).sum(axis=0) / (J * (J - 1)))
    if statistic == "T1":
        return _two_sided((effect - values) / error, np.full(len(effect), np.inf), effect, error)
    t = (effects - values) / errors
    pooled = np.sqrt(J) * t.mean(axis=0) / t.std(axis=0, ddof=1)
    return _two_sided(pooled, np.full(len(effect), J - 1.0), effect, error)


def _two_sided(statistic: np.ndarray, df: np.ndarray, effect: np.ndarray, error: np.ndarray) -> TTest:
    return TTest(statistic, 2 * special.stdtr(df, -np.abs(statistic)), df, effect, error)


def _apply(
    matrix: np.ndarray | None, params: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if matrix is None:
        return params, np.sqrt(covariance.diagonal())
    variances = np.einsum("ij,ij->i", matrix @ covariance, matrix)
    if (variances < 1e-13 * (np.abs(matrix) @ np.sqrt(covariance.diagonal())) ** 2).any():
        raise SketchError(
            "The variance of this combination is lost in rounding: the covariance is singular along it. "
            "If a regressor has a large offset, subtract it in the formula."
        )
    return matrix @ params, np.sqrt(variances)


def _restrictions(
    estimate: Estimate, R: ArrayLike | None, q: ArrayLike | None
) -> tuple[np.ndarray | None, np.ndarray]:
    p = len(estimate.params)
    try:
        matrix = None if R is None else np.atleast_2d(np.asarray(R, dtype=float))
        values = np.zeros(1) if q is None else np.asarray(q, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise SketchError(f"R and q must be arrays of numbers: {error}") from None
    if matrix is not None and (matrix.shape[1:] != (p,) or not len(matrix)):
        raise SketchError(f"R has shape {matrix.shape}. It needs a column for each of the {p} coefficients.")
    count = p if matrix is None else len(matrix)
    if len(values) not in (1, count):
        raise SketchError(f"q has {len(values)} values for {count} restrictions. Give one for each.")
    if not np.isfinite(values).all() or (matrix is not None and not np.isfinite(matrix).all()):
        raise SketchError("R and q must be finite.")
    if matrix is not None and not matrix.any(axis=1).all():
        raise SketchError("A restriction involves no coefficient. Remove it.")
    return matrix, np.broadcast_to(values, count)


def without_redundant(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix[:, largest > 0] / largest[largest > 0]
    redundant = collinear(scaled.T, 1e-12 * np.linalg.norm(scaled, axis=1))
    for row, relation in redundant.items():
        if abs(relation @ values) > 1e-9 * np.abs(relation).max() * np.abs(values).max():
            raise SketchError(f"Restriction {row + 1} contradicts the earlier ones. Remove it.")
    keep = [row for row in range(len(matrix)) if row not in redundant]
    return matrix[keep], values[keep]
