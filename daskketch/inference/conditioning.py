"""Refuses a model for which cross-products hold too few digits. They square the design's condition number."""

from collections.abc import Sequence

import numpy as np

from daskketch.band_moments import ROUNDING
from daskketch.errors import SketchError
from daskketch.inference.blocks import Block
from daskketch.inference.fits import fit_block
from daskketch.inference.identification import Identification, spelled
from daskketch.inference.linalg import column_squares, invert, ratio, triangle
from daskketch.inference.problem import Problem
from daskketch.inference.results import FitOptions

# Variance inflation factors that leave about seven of a double's sixteen digits, and six of a residual variance.
_MOST_INFLATION, _MOST_OF_RESPONSE = 2e8, 1e10
_REMEDY = "Centre the terms, as with poly(), or use method='exact', which keeps twice the digits."


def check_conditioning(problem: Problem, whole: Block, found: Identification, options: FitOptions) -> None:
    model, worst = found.model, 1.0
    for columns in dict.fromkeys([model.x, model.z]):
        inflation = _inflation(whole, columns)
        if lost := [c for c, each in zip(columns, inflation, strict=True) if not each <= _MOST_INFLATION]:
            raise _refusal(problem, lost)
        worst = max(worst, float(inflation.max()))
    relations = dict(found.relations)
    if found.perfect:
        relations[model.response] = fit_block(whole, model).residual_weights
    elif (
        options.cov == "classical"
        and not _inflation(whole, (*model.x, model.response))[-1] <= _MOST_OF_RESPONSE
    ):
        raise _refusal(problem, [model.response])
    if inexact := [
        column for column, relation in relations.items() if not _holds(problem, whole, relation, worst)
    ]:
        raise _refusal(problem, inexact)


def _inflation(block: Block, columns: Sequence[int]) -> np.ndarray:
    """How many times the rounding of the cross-products is magnified in what each column adds to earlier ones."""
    assert block.data.rounding_error is not None
    inverse = invert(triangle(block.factor[:, block.places(columns)]))
    return column_squares(inverse * block.data.rounding_error[list(columns), None]) / ROUNDING


def _holds(problem: Problem, block: Block, relation: np.ndarray, inflation: float) -> bool:
    """Whether a combination whose sum of squares is lost in rounding is truly zero.

    Its products with another column in each band are linear in it, and so keep twice the digits. By the
    Cauchy-Schwarz inequality they bound its norm from below.
    """
    data, columns = problem.data, list(block.columns)
    assert data.rounding_error is not None
    others = np.zeros((len(relation), 2))
    others[0, 0], others[problem.response, 1], others[0, 1] = 1, 1, -block.means[-1]
    moments = data.band_moments[0]
    squares = moments.squares(others)
    squares[squares < 1e-9 * squares.sum(axis=0)] = 0  # too small to have kept their own digits
    least = np.sqrt(ratio(moments.products(others, relation) ** 2, squares).sum(axis=0).max())
    stored = 1e-13 + (0 if data.rounding is None else data.rounding[columns])
    summed = 10 * np.sqrt(ROUNDING * inflation) * data.rounding_error[columns]
    if data.demeaned is not None:
        summed += data.demeaned.error[columns]
    return bool(least <= np.abs(relation[columns]) @ (summed + stored * block.raw_norms))


def _refusal(problem: Problem, columns: Sequence[int]) -> SketchError:
    return SketchError(
        f"The design is too ill-conditioned for method='moments': {spelled(problem, columns)} is so nearly a "
        f"combination of other columns that cross-products would give wrong digits. {_REMEDY}"
    )
