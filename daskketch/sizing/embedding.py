"""Lee and Ng's m1: the rows that each sketch needs to keep the geometry of the regressors.

The moment, thin-tail and 2SLS rules are orders of magnitude. They keep their integer part, as the papers do,
but never fall below one row more than the columns.
"""

import math

from daskketch.errors import check_choice
from daskketch.sizing import checks


def m1_moments(n: float, p: int, moments: float) -> int:
    """Rows for each uniform sample, if the regressors have r = `moments` finite moments.

    m1 = (np)^(1 + 2/r) · log(p) / n  (Lee and Ng 2020, Proposition 1). It needs r > 2 to be below n.
    A size past n is returned with a warning.

    Parameters
    ----------
    n : int
        The rows of the data.
    p : int
        The regressors, with the constant and each dummy.
    moments : float
        How many finite moments the regressors have.

    Returns
    -------
    int

    Examples
    --------
    >>> import daskketch as dsk
    >>> dsk.sizing.m1_moments(1_000_000, 10, moments=8)
    1294
    """
    n, p = checks.shape(n, p)
    r = checks.above("moments", moments, 2)
    return _sample_rows((n * p) ** (1 + 2 / r) * math.log(p) / n, n, p)


def m1_thin_tails(n: float, p: int) -> int:
    """Rows for each uniform sample, if the regressors have a bounded moment generating function.

    m1 = p · log(np)  (Lee and Ng 2020, Proposition 1). A size past n is returned with a warning.

    Parameters
    ----------
    n : int
        The rows of the data.
    p : int
        The regressors, with the constant and each dummy.

    Returns
    -------
    int

    Examples
    --------
    >>> import daskketch as dsk
    >>> dsk.sizing.m1_thin_tails(1_000_000, 10)
    161
    """
    n, p = checks.shape(n, p)
    return _sample_rows(p * math.log(n * p), n, p)


def m1_countsketch(p: int, distortion: float, failure: float) -> int:
    """Rows for each countsketch that bound its distortion on any data.

    With m ≥ p(p + 1) / (ε²δ), squared lengths in the span of the regressors are kept to within a share
    ε = `distortion`, except with probability δ = `failure` (Nelson and Nguyen's bound, in Lee and Ng 2020,
    section 6.2). It guards against the worst case, and most data need far fewer rows.

    Parameters
    ----------
    p : int
        The regressors, with the constant and each dummy.
    distortion, failure : float
        ε and δ, each between 0 and 1.

    Returns
    -------
    int

    Examples
    --------
    >>> import daskketch as dsk
    >>> dsk.sizing.m1_countsketch(10, distortion=0.5, failure=0.1)
    4400
    """
    p = checks.count("p", p)
    epsilon, delta = checks.fraction("distortion", distortion), checks.fraction("failure", failure)
    # Rounding first keeps an error in the last binary digit from adding a row.
    return math.ceil(round(p * (p + 1) / (epsilon**2 * delta), 6))


def m1_iv(q: int, constant: float, rule: str = "q^2") -> int:
    """Rows for each sketch of a 2SLS model with `q` instruments, the exogenous regressors among them.

    m1 = C·q² for `rule="q^2"`, which suits the countsketch, or C·q·log(q) for `rule="q log q"`, which suits
    the Hadamard transform (Lee and Ng 2022, section 5). The paper leaves C = `constant` to the researcher.

    Parameters
    ----------
    q : int
        The instruments, with the exogenous regressors.
    constant : float
        The constant C.
    rule : {"q^2", "q log q"}, default "q^2"
        How the size grows with q.

    Returns
    -------
    int

    Examples
    --------
    >>> import daskketch as dsk
    >>> dsk.sizing.m1_iv(40, constant=10)
    16000
    """
    q = checks.count("q", q)
    check_choice("rule", rule, ["q^2", "q log q"])
    growth = q if rule == "q^2" else math.log(q)
    return max(int(checks.above("constant", constant, 0) * q * growth), q + 1)


def _sample_rows(size: float, n: int, p: int) -> int:
    rows = max(int(size), p + 1)
    checks.warn_past_n(rows, n, "by this rule no sample is safe")
    return rows
