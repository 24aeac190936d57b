"""`feglm` and `fepois`: logit, probit and Poisson regression on all rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskketch.api.fit import Fit, announced
from daskketch.api.signatures import takes_options
from daskketch.api.sketches import Sketch
from daskketch.errors import SketchError, check_choice
from daskketch.estimators.absorbed import solver_settings
from daskketch.estimators.glm import fit_glm, iteration_limits
from daskketch.estimators.job import Job
from daskketch.estimators.options import Options
from daskketch.estimators.vcov import from_vcov
from daskketch.inference.families import FAMILIES


@takes_options(lambda name: f"feglm fits all rows exactly, and has no option {name!r}.")
def feglm(
    formula: str,
    data: Any,
    family: str = "logit",
    vcov: str | Mapping[str, str] | None = None,
    *,
    offset: str | None = None,
    max_passes: int | None = None,
    iwls_tol: float = 1e-6,
    iwls_maxiter: int = 100,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    missing: str = "drop",
    weights: str | None = None,
    weight_kind: str = "analytic",
    cluster: str | Sequence[str] | None = None,
    cov: str | None = None,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a logit, probit or Poisson model to all rows by maximum likelihood, in a few passes.

    Parameters
    ----------
    formula : str
        ``"y ~ x"``, or ``"y ~ x | effects"`` as in `feols`. For a logit or probit the
        response is 0 or 1, or a share between them.
    data : path, URL, table or array
        Anything that `ols` reads.
    family : {"logit", "probit", "poisson"}, default "logit"
        The model.
    vcov : str or dict, optional
        pyfixest's way to give `cov` and `cluster`: "iid", "hetero", or ``{"CRV1": "firm + year"}``.
    offset : str, optional
        A column or an expression, such as ``"np.log(exposure)"``, that enters with a coefficient of one.
    max_passes : int, optional
        Stop after reading the data this many times, at least twice. A warning then says how far off the fit may be.
    iwls_tol : float, default 1e-6
        The fit has converged when a step changes the linear predictor by less than this.
    iwls_maxiter : int, default 100
        After this many steps, halved ones included, the fit raises an error.
    fixef_tol, fixef_maxiter
        As for `feols`.
    cov : {"robust", "classical", "cluster"}, optional
        The covariance. By default "cluster" with `cluster`, and otherwise "robust".
    {options}

    Returns
    -------
    Fit
        It also has `deviance`, `llf` and `marginal_effects()`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": random.normal(size=20_000)})
    >>> data["y"] = data.x / 2 + random.logistic(size=20_000) > 0
    >>> fit = dsk.feglm("y ~ x", data, family="logit")
    >>> print(fit.params["x"].round(1), fit.converged)
    0.5 True
    """
    return _fit(**locals())


@takes_options(lambda name: f"fepois fits all rows exactly, and has no option {name!r}.")
def fepois(
    formula: str,
    data: Any,
    vcov: str | Mapping[str, str] | None = None,
    *,
    offset: str | None = None,
    max_passes: int | None = None,
    iwls_tol: float = 1e-6,
    iwls_maxiter: int = 100,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    missing: str = "drop",
    weights: str | None = None,
    weight_kind: str = "analytic",
    cluster: str | Sequence[str] | None = None,
    cov: str | None = None,
    filters: Any = None,
    version: int | None = None,
    as_of: Any = None,
    csv: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Poisson model to all rows: `feglm` with ``family="poisson"``.

    Parameters
    ----------
    formula : str
        ``"y ~ x"``, or ``"y ~ x | effects"`` as in `feols`. The response is zero or more, and need not be a count.
    data : path, URL, table or array
        Anything that `ols` reads.
    vcov : str or dict, optional
        pyfixest's way to give `cov` and `cluster`: "iid", "hetero", or ``{"CRV1": "firm + year"}``.
    offset : str, optional
        A column or an expression, such as ``"np.log(exposure)"``, that enters with a coefficient of one.
    max_passes : int, optional
        Stop after reading the data this many times, at least twice. A warning then says how far off the fit may be.
    iwls_tol : float, default 1e-6
        The fit has converged when a step changes the linear predictor by less than this.
    iwls_maxiter : int, default 100
        After this many steps, halved ones included, the fit raises an error.
    fixef_tol, fixef_maxiter
        As for `feols`.
    cov : {"robust", "classical", "cluster"}, optional
        The covariance. By default "cluster" with `cluster`, and otherwise "robust".
    {options}

    Returns
    -------
    Fit
        It also has `deviance`, `llf` and `marginal_effects()`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": random.normal(size=20_000), "years": random.uniform(1, 5, 20_000)})
    >>> data["claims"] = random.poisson(data.years * np.exp(data.x / 2))
    >>> print(dsk.fepois("claims ~ x", data, offset="np.log(years)").params["x"].round(1))
    0.5
    """
    return _fit(family="poisson", **locals())


def _fit(formula: str, data: Any, family: str, offset: str | None, **given: Any) -> Fit:
    if not isinstance(formula, str):
        raise SketchError(
            f"The formula comes first and the data second, but the first is a {type(formula).__name__}."
        )
    if isinstance(data, Sketch):
        raise SketchError("A logit, probit or Poisson model needs the data themselves, and not a sketch.")
    check_choice("family", family, tuple(FAMILIES))
    covariance = from_vcov(given["vcov"], given["cov"], given["cluster"])
    options = Options.among({**given, **covariance, "method": "exact"})
    limits = iteration_limits(given["iwls_tol"], given["iwls_maxiter"], given["max_passes"])
    settings = solver_settings(given["fixef_tol"], given["fixef_maxiter"])
    job = Job.of(data, formula, options, absorb=True)
    return announced(fit_glm(job, FAMILIES[family], offset, limits, settings))
