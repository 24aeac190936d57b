"""What a fit with instruments adds to one without."""

from collections.abc import Callable
from dataclasses import replace

from daskketch.inference.instruments.reduced_form import ReducedForm
from daskketch.inference.results import Estimate, Options
from daskketch.inference.solution import Solution
from daskketch.inference.variance import SharedPass


def instrumented(
    solution: Solution, options: Options, shared: SharedPass, conclude: Callable[[Solution], Estimate]
) -> Estimate:
    """Conclude a 2SLS or LIML solution. Tests wait until they are asked for, unless they need the data."""
    form = ReducedForm(solution.problem, solution.fits[0], options)
    plan = form.plan() if form.needs_pass(options.cov) and options.target == "population" else {}
    shared.ask(fit.recipe for fit in plan.values())
    estimate = conclude(solution)
    return replace(estimate, auxiliary=form.gather(plan, shared) if plan else {})
