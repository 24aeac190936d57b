"""Solves the reduced normal equations by preconditioned conjugate gradients, for all columns at once.

It starts with a diagonal preconditioner, which suffices where levels are well connected. If that stalls, it
assembles the Schur complement and turns to algebraic multigrid, and from there to a sparse factorisation.
The equations are singular, but consistent, and any solution gives the same residuals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from daskketch.errors import SketchError

Operator = Callable[[np.ndarray], np.ndarray]

# Shares of a column's total sum of squares. A squared residual is rounding error below the first, and may
# be below the second.
_NEGLIGIBLE, _NEAR_ROUNDING = 1e-22, 1e-17
_RIDGE = 1e-10
_DIAGONAL_PATIENCE, _MULTIGRID_PATIENCE = 20, 200
_ALWAYS_ASSEMBLED, _MOST_ASSEMBLED = 1 << 20, 1 << 25
_MOST_FILL = 1 << 26


@dataclass(frozen=True)
class Equations:
    """S x = rhs, where S is known through its products."""

    multiply: Operator
    assemble: Callable[[int], Any]  # gives S, or None if its upper triangle has more entries than this
    n_entries: int  # that a product reads
    assembly_cost: float  # in products
    diagonal: np.ndarray  # of S before the largest effect was eliminated
    inverse: Any  # of the diagonal blocks, also from before
    spans: Sequence[slice]  # the unknowns of each variable of each effect
    rhs: np.ndarray
    squares: np.ndarray  # of each column, less what the largest effect explains
    total_squares: np.ndarray


@dataclass(frozen=True)
class Convergence:
    iterations: int = 0
    residual: float = 0.0  # the largest among the columns, relative to what the effects leave of the column
    preconditioner: str = "none"


@dataclass(frozen=True)
class _Stage:
    name: str
    multiply: Operator
    precondition: Operator
    patience: float = np.inf  # the stage is abandoned if it seems to need more iterations than this


def solve(
    equations: Equations,
    start: np.ndarray | None,
    tolerance: float,
    max_iterations: int,
    report: Callable[[Convergence], None],
) -> tuple[np.ndarray, np.ndarray, Convergence]:
    """The solution, the cross-products of the columns that it explains, and how it was reached."""
    state = _Iterate(equations, start, tolerance)
    name, stages = "none", _stages(equations)
    while state.active.any():
        if state.iterations >= max_iterations:
            raise SketchError(
                f"The fixed effects did not converge in {state.iterations:,} iterations. The relative residual "
                f"is {state.relative_residual():.1e}, and the tolerance is {tolerance:.1e}. Some levels are "
                "barely connected to the rest. Raise fixef_maxiter or fixef_tol, or absorb fewer effects."
            )
        stage = next(stages)
        name = stage.name
        for _ in state.steps(stage):
            report(Convergence(state.iterations, state.relative_residual(), name))
            if state.iterations >= max_iterations:
                break
    # In this form the error is of second order in the error of the solution.
    explained = equations.rhs.T @ state.solution + state.solution.T @ state.residual
    convergence = Convergence(state.iterations, state.relative_residual(), name)
    return state.solution, (explained + explained.T) / 2, convergence


class _Iterate:
    def __init__(self, equations: Equations, start: np.ndarray | None, tolerance: float) -> None:
        self.equations, self.tolerance, self.iterations = equations, tolerance, 0
        self.solution = np.zeros_like(equations.rhs) if start is None else start.copy()
        self.residual = equations.rhs.copy() if start is None else equations.rhs - equations.multiply(start)
        self.active = np.ones(equations.rhs.shape[1], bool)
        self.error = np.full(len(self.active), np.inf)
        self._measure()

    def _measure(self) -> None:
        """The error is the sum of squares that one more round of demeaning would remove from each column."""
        equations, before = self.equations, self.error
        self.error = _dots(self.residual, equations.inverse @ self.residual)
        within = equations.squares - _dots(self.solution, equations.rhs) - _dots(self.solution, self.residual)
        self.target = np.maximum(self.tolerance**2 * within, _NEGLIGIBLE * equations.total_squares)
        at_rounding = (self.error >= before) & (self.error <= _NEAR_ROUNDING * equations.total_squares)
        self.active &= ~((self.error <= self.target) | at_rounding)

    def relative_residual(self) -> float:
        return self.tolerance * float(np.sqrt(_ratio(self.error, self.target).max(initial=0)))

    def steps(self, stage: _Stage) -> Iterator[None]:
        """Take steps until all columns have converged, or the stage has stalled."""
        direction, previous = np.zeros_like(self.solution), np.zeros(len(self.active))
        distances: list[float] = []
        while self.active.any() and not _has_stalled(distances, stage.patience):
            preconditioned = stage.precondition(self.residual * self.active)
            current = _dots(self.residual, preconditioned)
            direction *= _ratio(current, previous)
            direction += preconditioned
            image = stage.multiply(direction)
            step, previous = _ratio(current, _dots(direction, image)), current
            self.solution += step * direction
            self.residual -= step * image
            self.iterations += 1
            self._measure()
            distances.append(np.log(_ratio(self.error, self.target)[self.active].max(initial=1)))
            yield


def _has_stalled(distances: Sequence[float], patience: float) -> bool:
    """Whether the recent rate of progress would take more than `patience` steps to the tolerance."""
    if patience == np.inf or len(distances) < max(4, patience / 8):
        return False
    window = len(distances) // 2
    return distances[-1] * window > patience * (distances[-1 - window] - distances[-1])


def _stages(equations: Equations) -> Iterator[_Stage]:
    def diagonal(residual: np.ndarray) -> np.ndarray:
        return equations.inverse @ residual

    patience = _DIAGONAL_PATIENCE + equations.assembly_cost
    yield _Stage("diagonal", equations.multiply, diagonal, patience)
    room = min(max(equations.n_entries, _ALWAYS_ASSEMBLED), _MOST_ASSEMBLED)
    matrix = equations.assemble(room)
    if matrix is None and room < _MOST_ASSEMBLED:
        # A matrix that is larger than the tables makes every step dearer, so it must save many more.
        yield _Stage("diagonal", equations.multiply, diagonal, 20 * patience)
        matrix = equations.assemble(_MOST_ASSEMBLED)
    if matrix is None:
        yield _Stage("diagonal", equations.multiply, diagonal)
        return
    multigrid = _multigrid(matrix, equations)
    yield _Stage("multigrid", matrix.dot, multigrid, _MULTIGRID_PATIENCE)
    factor = _factorisation(matrix, equations.diagonal)
    yield (
        _Stage("factorisation", matrix.dot, factor) if factor else _Stage("multigrid", matrix.dot, multigrid)
    )


def _multigrid(matrix: Any, equations: Equations) -> Operator:
    """One cycle of classical multigrid on each effect's own block, which is the Laplacian of a graph."""
    from pyamg import ruge_stuben_solver

    cycles = []
    for span in equations.spans:
        block, diagonal = matrix[span, span], equations.diagonal[span]
        linked = np.flatnonzero(block.diagonal() > _RIDGE * diagonal)
        if len(linked):
            block = _grounded(block[linked][:, linked])
            hierarchy = ruge_stuben_solver(block, max_coarse=300, coarse_solver="splu")
            cycles.append((span.start + linked, hierarchy.aspreconditioner()))

    def precondition(residual: np.ndarray) -> np.ndarray:
        out = np.zeros_like(residual)
        for column in np.flatnonzero(residual.any(axis=0)):
            for rows, cycle in cycles:
                out[rows, column] = cycle @ residual[rows, column]
        return out

    return precondition


def _grounded(laplacian: Any) -> Any:
    """Pin the heaviest level of each connected group, which makes the matrix definite."""
    diagonal = laplacian.diagonal()
    order = np.argsort(-diagonal, kind="stable")
    groups = connected_components(laplacian, directed=False)[1]
    pinned = order[np.unique(groups[order], return_index=True)[1]]
    extra = diagonal * (_RIDGE / 100)  # varying slopes can leave further directions undetermined
    extra[pinned] = diagonal[pinned]
    matrix = (laplacian + scipy.sparse.diags_array(extra)).tocsr()
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return scipy.sparse.csr_array((matrix.data, indices, starts), shape=matrix.shape)


def _factorisation(matrix: Any, diagonal: np.ndarray) -> Operator | None:
    """Nearly the pseudo-inverse, or None if the factor might not fit in memory."""
    order, fill = _banded_order(matrix)
    if fill > _MOST_FILL:
        return None
    ridged = (matrix + scipy.sparse.diags_array(np.where(diagonal > 0, _RIDGE * diagonal, 1)))[order][
        :, order
    ]
    factor = splu(ridged.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def inverse(vectors: np.ndarray) -> np.ndarray:
        out = np.empty_like(vectors)
        out[order] = factor.solve(vectors[order])
        return out

    # The ridge's inverse alone would magnify rounding errors in the directions that S does not determine.
    return lambda residual: inverse(matrix @ inverse(residual))


def _banded_order(matrix: Any) -> tuple[np.ndarray, int]:
    """An order with a narrow band and the dense rows last, and a bound on the entries of its factor."""
    size = matrix.shape[0]
    dense = np.diff(matrix.indptr) > 4 * np.sqrt(size)
    order = np.flatnonzero(~dense)
    if len(order):
        order = order[reverse_cuthill_mckee(matrix[order][:, order], symmetric_mode=True)]
    order = np.concatenate([order, np.flatnonzero(dense)])
    pattern = (abs(matrix) + scipy.sparse.eye_array(size)).tocsr()[order][:, order]
    first_columns = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return order, int((np.arange(size) - first_columns).sum())


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nk,nk->k", first, second)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
