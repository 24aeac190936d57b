"""The fit without each band in turn, from the bands' cross-products (MacKinnon, Nielsen and Webb, 2023)."""

import numpy as np

from daskketch.band_moments import BandMoments
from daskketch.errors import SketchError
from daskketch.inference.fits import BlockFit
from daskketch.inference.linalg import invert
from daskketch.inference.problem import Problem

_LOST = 1e-8  # a direction that keeps less of its sum of squares than this lay wholly in the band


def check_demeaned_within_clusters(problem: Problem, what: str) -> None:
    """To leave out or to reweight a cluster would change the other clusters' effects, unless all are nested."""
    if problem.data.demeaned is not None and not problem.data.demeaned.within_clusters:
        raise SketchError(
            f"{what} needs every absorbed effect to be nested in the clusters, since it cannot estimate the effects "
            "again. Sketch with cluster=, absorb only the nested effects, and put the others among the terms, "
            "as in C(year)."
        )


def leave_one_out(fit: BlockFit, moments: BandMoments) -> tuple[np.ndarray, np.ndarray]:
    """(B, p) β without each band, less β; and the coefficients that some band alone identifies.

    Such directions, as a cluster's own dummy, are left where they were. The others are not affected by that.
    """
    block, endogenous = fit.block, bool(fit.model.endogenous)
    q = len(fit.rotation)
    # The instruments are made orthonormal, and the regressors such that their first-stage fits are.
    instruments = block.uncentre(invert(block.factor[:q, :q]) if endogenous else fit.rotation)
    regressors = np.zeros((len(instruments), fit.p * endogenous))
    if endogenous:
        regressors[list(fit.model.x)] = fit.root
    q, columns = instruments.shape[1], np.column_stack([instruments, regressors, fit.residual_weights])
    rows = block.data.rows @ columns
    whole = rows[:, :q].T @ rows

    changes, alone = np.zeros((moments.count, fit.p)), np.zeros(fit.p, bool)
    for at, own in enumerate(moments.blocks(columns)):
        left = whole - own[:q]
        inverse, lost = _inverse(left[:, :q])
        step = inverse @ left[:, -1]
        if endogenous:
            moved = left[:, q:-1]
            second, lost = _inverse(moved.T @ inverse @ moved)
            step = second @ (moved.T @ step)
        changes[at] = fit.root @ step
        alone |= ((fit.root @ lost) ** 2).sum(axis=1) > 1e-6 * fit.bread.diagonal()
    return changes, alone


def _inverse(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The generalised inverse of a matrix that is near the identity, and the directions that it lacks."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _LOST
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, vectors[:, ~kept]
