"""Checking the options of a fit against what the sketch can support."""

from daskketch.compressed import Law
from daskketch.errors import SketchError, check_choice
from daskketch.inference.problem import Problem
from daskketch.inference.results import Options

NO_ROBUST_ERRORS = "An exact fit on some of the row groups has no robust errors. Leave cov unset."


def check_choices(
    instrumented: bool,
    grouped: bool,
    cov: str | None = None,
    target: str = "population",
    combine: str = "average",
    estimator: str = "complete",
) -> None:
    """What can be checked before a pass. `grouped` means by cluster, or by row group."""
    if cov is not None:
        check_choice("cov", cov, ["robust", "classical", "cluster"])
    check_choice("target", target, ["population", "sample"])
    check_choice("combine", combine, ["average", "stack"])
    check_choice("estimator", estimator, ["complete", "partial", "combined", "liml"])
    if estimator == "liml" and not instrumented:
        raise SketchError("estimator='liml' needs instruments. Use iv, or estimator='complete'.")
    if estimator in ("partial", "combined") and instrumented:
        raise SketchError(f"estimator={estimator!r} is for OLS only. Use estimator='complete'.")
    if estimator in ("partial", "combined") and grouped:
        raise SketchError(
            f"estimator={estimator!r} cannot be used with cluster=, fraction= or precision=. Use 'complete'."
        )
    if cov == "cluster" and not grouped:
        raise SketchError("cov='cluster' needs clusters. Sketch the data with cluster='column'.")


def resolve(
    problem: Problem, cov: str | None, target: str, combine: str, estimator: str
) -> tuple[Options, list[str]]:
    """The options to use, and warnings about them."""
    grouped = problem.clustered or problem.data.share_read is not None
    check_choices(bool(problem.endogenous), grouped, cov, target, combine, estimator)
    if estimator == "liml":
        combine = "stack"  # LIML has no mean, so an average of J fits would be as wild as one
    elif estimator != "complete":
        _check_partial(problem, estimator)
    cov, warnings = _covariance(problem, cov, target)
    return Options(cov, target, combine, estimator), warnings


def uses_bands(problem: Problem, options: Options) -> bool:
    """Whether the errors come from how the sketch's bands differ."""
    if problem.data.band is None:
        return False
    if options.target == "sample":
        return problem.data.partly_read
    return options.cov == "cluster"


def _covariance(problem: Problem, asked: str | None, target: str) -> tuple[str, list[str]]:
    data, warnings = problem.data, []
    groups = data.share_read is not None
    if groups and problem.clustered:
        raise SketchError("cluster= cannot be used on a share of the row groups, which cut across clusters.")
    cov = asked or ("cluster" if problem.clustered or problem.data.partly_read else "robust")

    if problem.data.partly_read and target == "sample":
        cov = "cluster"
    elif problem.data.partly_read and cov != "cluster":
        warnings.append(
            f"cov={cov!r} treats the rows as a random sample, but whole row groups were drawn. If the files "
            "are sorted, the errors are far too small. Leave cov unset."
        )
    elif groups and not problem.data.partly_read and cov != "cluster":
        warnings.append(
            "Every row group was read, so the errors are those of a full pass: they treat rows, and no "
            "longer row groups, as independent. cov='cluster' keeps the row groups."
        )

    from_bands = cov == "cluster" and data.band is not None
    if cov == "classical" or from_bands or (data.law is Law.EXACT and target == "sample"):
        return cov, warnings
    if data.law is not Law.EXACT:
        if cov == "cluster":
            raise SketchError(
                "This method cannot give clustered errors. Use method='countsketch' or 'exact'."
            )
        return cov, warnings
    if problem.data.partly_read:
        raise SketchError(NO_ROBUST_ERRORS)
    if problem.second_pass is not None:
        if cov == "robust" and problem.clustered:
            raise SketchError(
                "An exact fit with cluster= gives clustered or classical errors. Drop cluster=."
            )
        return cov, warnings
    lack = f"An exact sketch holds only cross-products, and cov={cov!r} takes a second pass over the data"
    mend = "Fit with ols(formula, data, method='exact') or iv(...), or sketch with method='countsketch'."
    if asked is not None or cov == "cluster":
        raise SketchError(f"{lack}. {mend} cov='classical' needs no pass.")
    return "classical", [*warnings, f"{lack}, so these errors are classical. {mend}"]


def _check_partial(problem: Problem, estimator: str) -> None:
    data = problem.data
    if data.law not in (Law.HASHED, Law.DENSE):
        need = "needs a projection with independent rows, such as method='countsketch' or 'gaussian'"
    elif data.moments.cross is None:
        need = f"needs X'y, so the data must be sketched with {problem.names[problem.response]!r} left of ~"
    else:
        return
    raise SketchError(f"estimator={estimator!r} {need}. Use estimator='complete'.")
