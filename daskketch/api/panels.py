"""`feols`: regressions on all rows, with fixed effects absorbed."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.api.fit import announced
from daskketch.api.fits import Fits
from daskketch.api.signatures import takes_options
from daskketch.api.sketches import Sketch
from daskketch.errors import SketchError
from daskketch.estimators.absorbed import fit_panel, solver_settings
from daskketch.estimators.job import Job
from daskketch.estimators.options import Options
from daskketch.estimators.several import fit_several
from daskketch.estimators.vcov import from_vcov


@takes_options(lambda name: f"feols fits all rows exactly, and has no option {name!r}.")
def feols(
    formula: str,
    data: Any,
    vcov: str | Mapping[str, str] | None = None,
    *,
    split: str | None = None,
    missing: str = "drop",
    weights: str | None = None,
    weight_kind: str = "analytic",
    cluster: str | Sequence[str] | None = None,
    cov: str | None = None,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Any:
    """Fit OLS or 2SLS on all rows, absorbing fixed effects with any number of levels. It takes two passes.

    Singletons are dropped recursively, and the small-sample corrections are those of fixest.

    Parameters
    ----------
    formula : str
        ``"y ~ x | worker + firm"``, or ``"y ~ x | effects | endog ~ instruments"``. Among the effects, ``a^b`` has
        a level for each combination, ``a[x]`` adds a slope on x for each level, and ``a[[x]]`` is those slopes alone.
    data : path, URL, table or array
        Anything that `ols` reads.
    vcov : str or dict, optional
        pyfixest's way to give `cov` and `cluster`: "iid", "hetero", or ``{"CRV1": "firm + year"}``.
    split : str, optional
        A column. The model is fitted to the rows of each of its levels, from the same passes.
    fixef_tol : float, default 1e-8
        The solver stops when another round of demeaning would change no column by more than this share of its norm.
    fixef_maxiter : int, default 10000
        After this many iterations the solver raises an error. Iterations do not read the data.
    cov : {"robust", "classical", "cluster"}, optional
        The covariance. By default "cluster" with `cluster`, and otherwise "robust", which is HC1.
    {options}

    Returns
    -------
    Fit or Fits
        The effects are not in `params`; `fixed_effects()` gives them. Several responses, as in ``"y1 + y2 ~ x"``,
        or `split` give `Fits`, in which each model has its own complete rows.

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame({"worker": np.arange(50_000) // 5, "firm": random.integers(0, 400, 50_000)})
    >>> data["x"] = np.sin(data.firm) + random.normal(size=50_000)
    >>> data["y"] = 2 * data.x + np.sin(data.firm) + np.cos(data.worker) + random.normal(size=50_000)
    >>> fit = dsk.feols("y ~ x | worker + firm", data, cluster="firm")
    >>> print(fit.params["x"].round(1), fit.n_clusters, fit.passes)
    2.0 {'firm': 400} 2
    """
    if not isinstance(formula, str):
        raise SketchError(
            f"The formula comes first and the data second, but the first is a {type(formula).__name__}."
        )
    if isinstance(data, Sketch):
        raise SketchError("feols needs the data themselves. To fit a sketch, use its ols or iv.")
    options = Options.among({**locals(), **from_vcov(vcov, cov, cluster), "method": "exact"})
    settings = solver_settings(fixef_tol, fixef_maxiter)
    job = Job.of(data, formula, options, absorb=True)
    if split is None and len(job.design.formula.response) < 2:
        return announced(fit_panel(job, settings))
    return Fits({label: announced(fit) for label, fit in fit_several(job, split, settings).items()})
