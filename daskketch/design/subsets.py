"""Which rows belong to each of several models that share a pass."""

from dataclasses import replace

import numpy as np

from daskketch.design.basis import Observed
from daskketch.design.design import Design
from daskketch.design.rows import Product, Rows
from daskketch.design.terms import Formula, Term
from daskketch.errors import SketchError
from daskketch.sources.base import Piece
from daskketch.sources.overlay import Overlay

OTHER_ROWS = "The responses are missing in different rows."


def of_one_term(design: Design, term: Term) -> Design:
    formula = Formula(term.name, exogenous=(term,))
    return Design(formula, missing=design.missing, states=design.states, text=design.text)


def subset_of(design: Design, piece: Piece) -> Piece:
    """The piece, with only those rows selected that have the design's level of `split`."""
    assert design.split is not None
    rows, view = _rows(design, Term((design.split[0],)), piece), Overlay(piece, {})
    *_, product = rows.products()
    assert isinstance(product, Product)
    assert product.coded is not None
    codes, wanted = product.coded.codes, np.zeros(product.coded.size, bool)
    used = np.flatnonzero(np.bincount(codes if rows.keep is None else codes[rows.keep]))
    wanted[used] = [cell.levels[0][1] == design.split[1] for cell in product.cells(used)]
    view.selected = wanted[codes] if rows.keep is None else wanted[codes] & rows.keep
    return view


def check_same_rows(design: Design, piece: Piece) -> None:
    """Responses can share their sums only if they are missing in the same rows."""
    first, *others = (_rows(design, term, piece).keep for term in design.formula.response)
    if not all(np.array_equal(_mask(first, piece), _mask(each, piece)) for each in others):
        raise SketchError(OTHER_ROWS)


def _rows(design: Design, term: Term, piece: Piece) -> Rows:
    return Rows(
        replace(of_one_term(design, term), missing="drop"), piece, Observed(), careful=True, hold=True
    )


def _mask(keep: np.ndarray | None, piece: Piece) -> np.ndarray:
    return np.ones(piece.nrows, bool) if keep is None else keep
