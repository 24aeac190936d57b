"""A model's columns, and the rows of one sketch made ready to fit it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskketch.compressed import Compressed, SketchKind
from daskketch.inference.linalg import (
    Stored,
    cached_columns,
    column_squares,
    cross_products,
    has_full_rank,
    invert,
    triangle,
)
from daskketch.threads import cached

ROUNDING = 1e-13  # of a column's norm about its mean: what the factorisations can lose
OFFSET_ROUNDING = 5e-15  # of its norm before centring: what a value loses when written with 15 digits


@dataclass(frozen=True)
class Model:
    """Positions among the problem's columns. OLS has no instruments and no endogenous regressors."""

    response: int
    exogenous: tuple[int, ...]
    endogenous: tuple[int, ...] = ()
    instruments: tuple[int, ...] = ()

    @property
    def x(self) -> tuple[int, ...]:
        return self.exogenous + self.endogenous

    @property
    def z(self) -> tuple[int, ...]:
        return self.exogenous + self.instruments

    @property
    def order(self) -> tuple[int, ...]:
        return (*self.z, *self.endogenous, self.response)

    @property
    def centred(self) -> bool:
        """Whether the constant leads the regressors, so that centring the others moves only the intercept."""
        return self.exogenous[:1] == (0,)


@dataclass(frozen=True)
class Block:
    """The rows of one sketch, or of all J stacked, with the columns in a model's order."""

    data: Compressed
    span: slice  # of `data.rows`
    parts: int  # J for one sketch, 1 for the stack: E[values'values] is the data's over this
    count: int  # rows that hold data; for an exact sketch, the data's own
    columns: tuple[int, ...]
    means: np.ndarray  # each column had this much of the constant taken from it
    pieces: tuple[np.ndarray, ...]  # `values`, which for a stack are joined only if they are used
    factor: np.ndarray  # upper triangular, with the cross-products of `values`
    gram: np.ndarray | None = None  # those cross-products, if they are kept for a stack

    @classmethod
    def of(cls, data: Compressed, model: Model, span: slice, parts: int) -> "Block":
        columns = list(model.order)
        values = data.rows[span, columns]
        count = len(values)
        if data.kind.exact:
            count = data.totals.nobs
        elif data.kind is SketchKind.HASHED:
            # Few rows are zero in the first column, and only those can be empty.
            count -= int(np.count_nonzero(~values[values[:, 0] == 0].any(axis=1)))
        means = np.zeros(len(columns))
        if model.centred:
            means[1:] = data.totals.sums[columns[1:]] / data.totals.weight
        _centre(values, means)
        gram = cross_products(values)
        factor = triangle(values, gram)
        return cls(
            data, span, parts, count, model.order, means, (values,), factor, gram if parts > 1 else None
        )

    @classmethod
    def stack(cls, blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        grams = [block.gram for block in blocks if block.gram is not None]
        with np.errstate(over="ignore", invalid="ignore"):
            gram = sum(grams[1:], grams[0]) if len(grams) == len(blocks) else None
        return replace(
            blocks[0],
            span=slice(None),
            parts=1,
            count=sum(block.count for block in blocks),
            pieces=tuple(block.values for block in blocks),
            factor=triangle(np.concatenate([block.factor for block in blocks]), gram),
            gram=None,
        )

    @cached
    def values(self) -> np.ndarray:
        return self.pieces[0] if len(self.pieces) == 1 else np.concatenate(self.pieces)

    def places(self, columns: Sequence[int]) -> list[int]:
        place = {column: k for k, column in enumerate(self.columns)}
        return [place[column] for column in columns]

    def select(self, model: Model) -> "Block":
        """The block for another model over some of these columns. A leading constant must stay so."""
        if model.order == self.columns:
            return self
        keep = self.places(model.order)
        return replace(
            self,
            columns=model.order,
            means=self.means[keep],
            pieces=(self.values[:, keep],),
            factor=triangle(self.factor[:, keep]),
            gram=None,
        )

    def align(self, rows: np.ndarray) -> np.ndarray:
        """Other rows over the problem's columns, picked and centred as `values` are."""
        values = rows[:, list(self.columns)]
        _centre(values, self.means)
        return values

    def uncentre(self, combination: np.ndarray) -> np.ndarray:
        """A combination of the leading columns of `values`, or several side by side, over the problem's own."""
        uncentred, used = np.zeros((self.data.rows.shape[1], *combination.shape[1:])), len(combination)
        uncentred[list(self.columns[:used])] = combination
        uncentred[0] -= self.means[:used] @ combination
        return uncentred

    @cached
    def inverse(self) -> np.ndarray:
        return invert(self.factor)

    @cached
    def raw_norms(self) -> np.ndarray:
        """At least each column's norm before centring, which is what its rounding error scales with."""
        norms = np.sqrt(column_squares(self.factor))
        return norms + np.abs(self.means) * norms[0]

    @cached
    def tolerance(self) -> np.ndarray:
        """How much rounding error each column may hold."""
        data, spread = self.data, ROUNDING * np.sqrt(column_squares(self.factor))
        if data.demeaned is not None:
            spread += data.demeaned.error[list(self.columns)]
        if data.rounding_error is not None:
            return spread + OFFSET_ROUNDING * self.raw_norms + data.rounding_error[list(self.columns)]
        return spread + max(OFFSET_ROUNDING, self.summing_error) * self.raw_norms

    @property
    def summing_error(self) -> float:
        """The relative error of the sums that made the rows. It grows with the root of their number of terms."""
        data = self.data
        if data.kind is SketchKind.HASHED:
            return 4e-16 * max(data.totals.nrows / len(data.rows), 1) ** 0.5
        if (
            data.scale is not None or data.rounding_error is not None
        ):  # rows of the data, or sums about a shift
            return 4e-16
        if data.kind.exact:  # without random signs, the errors of a sum need not cancel
            return ROUNDING
        return min(ROUNDING, 2e-16 * data.totals.nrows**0.5)

    def stored(self, places: Sequence[int] | slice = slice(None)) -> Stored | None:
        """The further error of these columns, if some were stored in less than double precision."""
        if self.data.rounding is None or self.data.source is None:
            return None
        columns = np.array(self.columns)[places]
        return Stored(self.data.rounding[columns] * self.raw_norms[places], self.data.source[columns])

    @cached
    def regular(self) -> bool:
        """No column, the response included, is a combination of the others."""
        return has_full_rank(self.inverse, self.tolerance, self.stored())


def _centre(values: np.ndarray, means: np.ndarray) -> None:
    if means.any():
        constant, step = values[:, 0].copy(), cached_columns(values)
        for low in range(0, len(means), step):
            values[:, low : low + step] -= np.multiply.outer(means[low : low + step], constant).T
