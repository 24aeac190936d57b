"""OLS and 2SLS on one block of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from daskketch.inference.blocks import Block, Model
from daskketch.inference.linalg import cached_columns, column_squares, invert, ratio
from daskketch.threads import Result, cached, map_threads

# Pairs (L, c), with which a row a has the score Σ (a·L)(a·c): a sum of influences times residuals.
Products = tuple[tuple[np.ndarray, np.ndarray], ...]


@dataclass(frozen=True)
class BlockFit:
    """β = (X̂'X̂)⁻¹X̂'y, where X̂ is X projected on Z. For OLS, Z and X̂ are X."""

    model: Model
    block: Block
    params: np.ndarray  # (p,)
    combination: np.ndarray  # of `block.values`, giving y - Xβ
    rotation: np.ndarray  # (q, p) Z @ rotation is an orthonormal basis of X̂
    root: np.ndarray  # (p, p) root @ root.T is (X̂'X̂)⁻¹
    whole_score: Products = ()  # over `block.values`, where the score is more than influence times residual

    @property
    def p(self) -> int:
        return len(self.params)

    @property
    def df(self) -> int:
        return self.block.count - self.p - self.block.data.absorbed_in_rows

    @property
    def z(self) -> np.ndarray:
        return self.block.values[:, : len(self.rotation)]

    @cached
    def residuals(self) -> np.ndarray:
        return self.block.values @ self.combination

    @cached
    def rss(self) -> float:
        return float(self.residuals @ self.residuals)

    @cached
    def bread(self) -> np.ndarray:
        return self.root @ self.root.T

    @cached
    def loadings(self) -> np.ndarray:
        """(q, p), to turn any row of Z into its influence."""
        if self.rotation.shape == self.root.shape and np.array_equal(self.rotation[1:], self.root[1:]):
            # For OLS, the two differ only in the intercept's row.
            return np.vstack([self.root @ self.rotation[0], self.bread[1:]])
        return self.rotation @ self.root.T

    @cached
    def influence(self) -> np.ndarray:
        """X̂(X̂'X̂)⁻¹: a row moves β by its row of this, times its error."""
        return (self.loadings.T @ self.z.T).T

    @cached
    def effective_rows(self) -> np.ndarray:
        data = self.block.data
        if data.scale is None or data.scale.min() >= 1:
            return effective_rows(self.influence)
        return effective_rows(self.influence, (data.scale[self.block.span] ** -2.0).clip(1))

    @property
    def residual_weights(self) -> np.ndarray:
        """The residual as a combination of the problem's columns."""
        return self.block.uncentre(self.combination)

    def first_stage(self, regressor: int) -> "BlockFit":
        """The OLS fit of one endogenous regressor on Z."""
        return fit_block(self.block, Model(regressor, self.model.z))


def fit_block(block: Block, model: Model) -> BlockFit:
    """Fit a model that the block identifies."""
    block = block.select(model)
    q, places = len(model.z), block.places(model.x)
    rotation = block.inverse[:q, :q] if block.regular else invert(block.factor[:q, :q])
    # The top q rows of the factor are the projections on Z, in an orthonormal basis.
    factor, response, root = block.factor[:q, places], block.factor[:q, -1], rotation
    if model.endogenous:
        turn, factor = np.linalg.qr(factor)
        rotation, response, root = rotation @ turn, response @ turn, invert(factor)
    params = lapack.dtrtrs(factor, response)[0]

    combination = np.zeros(len(block.columns))
    combination[places], combination[-1] = -params, 1
    if model.centred:
        means, root = block.means[places], root.copy()
        params[0] += block.means[-1] - means @ params
        root[0] -= means @ root
    return BlockFit(model, block, params, combination, rotation, root)


def map_fits(function: Callable[[BlockFit], Result], fits: Sequence[BlockFit]) -> list[Result]:
    return map_threads(function, fits, fits[0].block.values.size)


def scores_of(values: np.ndarray, products: Products) -> np.ndarray:
    """How far each row moves β."""
    return np.sum([(values @ loadings) * (values @ c)[:, None] for loadings, c in products], axis=0)


def effective_rows(influence: np.ndarray, copies: np.ndarray | None = None) -> np.ndarray:
    """For each coefficient, the equivalent number of equally influential rows.

    A row of the data that was drawn `copies` times still counts once.
    """
    concentration, step = np.empty(influence.shape[1]), cached_columns(influence)
    for low in range(0, len(concentration), step):
        shares = influence[:, low : low + step] ** 2
        shares *= ratio(1, shares.sum(axis=0))
        concentration[low : low + step] = column_squares(shares) if copies is None else copies @ shares**2
    return ratio(1, concentration)
