"""Plots of fits. Each draws on `ax`, or on a new figure, and returns the matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from daskketch.api.fit import Fit
from daskketch.compressed import SketchKind
from daskketch.design.restrictions import term_columns
from daskketch.errors import SketchError, suggest
from daskketch.report import plots
from daskketch.report.event_study import event_tables


def plot_coefficients(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    terms: str | Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot the estimates and intervals of one fit or several.

    Parameters
    ----------
    fits : Fit, list of Fit, or dict
        A dict gives each fit its label.
    terms : str or list of str, optional
        Coefficients, or terms such as ``"C(zone)"`` for all their levels. By default all but the
        constant and the fixed effects.
    alpha : float, default 0.05
        The intervals have the level 1 − alpha.
    ax : matplotlib Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], seed=1)
    >>> dsk.plot_coefficients(fit).figure.savefig("coefficients.png")
    """
    labelled = _labelled(fits)
    tables = {label: fit.tidy(alpha) for label, fit in labelled.items()}
    return plots.draw_coefficients(tables, plotted_terms(list(labelled.values()), terms), alpha, ax)


def plot_event_study(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot the coefficients of an ``i()`` term against time, for one fit or several.

    Numbers and dates keep their true spacing. The reference period is a hollow point at zero, on a dashed line.

    Parameters
    ----------
    fits : Fit, list of Fit, or dict
        A dict gives each fit its label.
    term : str, optional
        The term, such as ``"i(year, treated, ref=2010)"``, or its first variable, such as ``"year"``. It is
        needed only if a fit has several such terms.
    alpha : float, default 0.05
        The intervals have the level 1 − alpha. Each holds for its own period, not for all at once.
    ax : matplotlib Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np, pandas as pd, daskketch as dsk
    >>> state, year = np.divmod(np.arange(400), 10)
    >>> data = pd.DataFrame({"state": state, "year": 2005 + year, "treated": state < 20})
    >>> data["y"] = data.treated * (data.year > 2010) + np.random.default_rng(0).normal(size=400)
    >>> fit = dsk.ols("y ~ i(year, treated, ref=2010) | state + year", data, method="exact", cluster="state")
    >>> dsk.plot_event_study(fit).figure.savefig("event_study.png")
    """
    labelled = _labelled(fits)
    if not labelled:
        raise SketchError("There is nothing to plot. Give at least one fit.")
    studies = {label: (fit._regression, fit.tidy(alpha)) for label, fit in labelled.items()}
    return plots.draw_event_study(*event_tables(studies, term), alpha, ax)


def plot_sketches(fit: Fit, term: str, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot one coefficient's J estimates around their average.

    Parameters
    ----------
    fit : Fit
        An average of J > 1 fits.
    term : str
        The name of a coefficient.
    alpha : float, default 0.05
        The intervals have the level 1 − alpha.
    ax : matplotlib Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], m=1000, J=5, seed=1)
    >>> dsk.plot_sketches(fit, "x").figure.savefig("sketches.png")
    """
    at, estimate = _position(fit, term), fit._regression.estimate
    if len(estimate.sketch_params) < 2:
        raise SketchError("This fit has one estimate only. Sketch with J > 1, and keep combine='average'.")
    pooled = fit.tidy(alpha).iloc[at]
    # The sketches share the degrees of freedom of their average.
    df = max(estimate.df[at] / fit.J, 1)
    reach = -special.stdtrit(df, alpha / 2) * estimate.sketch_errors[:, at]
    label = "Average" if estimate.options.combine == "average" else "All sketches stacked"
    return plots.draw_sketches(estimate.sketch_params[:, at], reach, pooled, label, alpha, ax)


def plot_errors(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """Plot the standard error to expect from sketches of other sizes.

    Parameters
    ----------
    fit : Fit
        The pilot: a fit on a random sketch of all rows.
    term : str
        The name of a coefficient.
    ax : matplotlib Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np, daskketch as dsk
    >>> x, e = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> fit = dsk.ols("y ~ x", np.column_stack([2 * x + e, x]), names=["y", "x"], m=1000, J=5, seed=1)
    >>> dsk.plot_errors(fit, "x").figure.savefig("errors.png")
    """
    at, record, estimate = _position(fit, term), fit._regression.record, fit._regression.estimate
    kind, error, widening = record.compressed.kind, estimate.errors[at], estimate.widening[at]
    if not fit.m or kind.exact or kind is SketchKind.GREEDY or record.compressed.partly_read:
        raise SketchError("The pilot must be a random sketch of all rows: not exact, greedy or a fraction.")
    if fit._regression.weak:
        raise SketchError("The pilot's first stage is too weak to foretell other sizes. Use a larger m.")
    if record.design.clusters and np.isnan(widening):
        raise SketchError(
            f"The pilot's sketching error hides the full data's clustered error of {term!r}. Use a larger m, and "
            "leave cov and target unset."
        )
    pilot, n = fit.m * fit.J, fit.nobs
    if pilot >= n or not widening > (estimate.options.target == "population"):
        raise SketchError(
            f"The pilot cannot tell its sketching error in {term!r} from the data's own. Use a smaller m."
        )
    floor = error / widening if estimate.options.target == "population" else 0.0
    lost = len(estimate.params) * (fit.J if estimate.options.combine == "average" else 1)
    without_replacement = kind in (SketchKind.SAMPLED, SketchKind.ORTHOGONAL)

    def sketching_variance(rows: Any) -> Any:
        return 1 / (rows - lost) - without_replacement / (n - lost)

    largest = max(pilot, 0.9 * n) if without_replacement else n
    rows = np.geomspace(min(pilot, max(pilot / 10, 4 * lost)), largest, 200)
    errors = np.sqrt(floor**2 + (error**2 - floor**2) * sketching_variance(rows) / sketching_variance(pilot))
    return plots.draw_errors(rows, errors, floor, ("This fit", pilot, error), f"Standard error of {term}", ax)


def plotted_terms(fits: Sequence[Fit], terms: str | Sequence[str] | None) -> list[str]:
    if terms is None:
        shown = dict.fromkeys(name for fit in fits for name in fit.params.index[fit._regression.shown])
        chosen = [name for name in shown if name != "Intercept"] or list(shown)
    else:
        known, chosen = dict.fromkeys(name for fit in fits for name in fit.params.index), []
        for term in [terms] if isinstance(terms, str) else terms:
            levels = [term] if term in known else [name for name in known if name.startswith(f"{term}[")]
            for fit in () if levels else fits:
                columns = term_columns(str(term), fit._regression.term_names) or ()
                levels += [name for name in columns if name in known]
            if not levels:
                raise SketchError(f"There is no coefficient {term!r}.{suggest(str(term), known)}")
            chosen += levels
    if not chosen:
        raise SketchError("There is nothing to plot. Give at least one fit and one term.")
    return list(dict.fromkeys(chosen))


def _labelled(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    if isinstance(fits, Mapping):
        return {str(label): _checked(fit) for label, fit in fits.items()}
    listed = map(_checked, fits if isinstance(fits, list | tuple) else [fits])
    return {f"({k}) {fit._regression.model}, {fit.method}": fit for k, fit in enumerate(listed, 1)}


def _position(fit: Fit, term: str) -> int:
    names = list(_checked(fit).params.index)
    if term not in names:
        raise SketchError(f"There is no coefficient {term!r}.{suggest(str(term), names)}")
    return names.index(term)


def _checked(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise SketchError(f"A plot takes the Fit that an estimator returned, not a {type(fit).__name__}.")
    return fit
