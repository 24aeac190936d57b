"""The whole score of an overidentified fit, which allows for instruments that disagree.

The textbook's score x̂·e presumes that Z'e is zero in the data. Where it is not, the error of the first stage
moves the estimate too. Write v = x - x̂, ê for the fit of e on Z, and u = e - ê. A row's score is then

    2SLS:  x̂·e + v·ê
    LIML:  (x̂ - ρê)·e + (v - ρu)·(ê - λu),  with ρ = v'u/u'u and λ = ê'ê/u'u
"""

from dataclasses import replace

import numpy as np
from scipy import special

from daskketch.compressed import SketchKind
from daskketch.inference.fits import BlockFit
from daskketch.inference.liml import split
from daskketch.inference.linalg import invert
from daskketch.inference.results import FitOptions

# LIML's own sandwich already allows for an ê that is noise, so it is kept unless ê is this unlikely to be.
_LIML_LEVEL = 0.01


def with_whole_score(fit: BlockFit, options: FitOptions) -> BlockFit:
    """The fit with its whole score. Classical errors and the full data's keep the textbook's."""
    model, block, data = fit.model, fit.block, fit.block.data
    start, end, count = len(model.exogenous), len(model.z), len(model.endogenous)
    restrictions = len(model.instruments) - count
    whole_data = data.kind.exact and not data.partly_read
    if not restrictions or options.cov == "classical" or whole_data or data.kind is SketchKind.GREEDY:
        return fit

    # Each of these is a combination of the block's columns.
    unexplained = np.eye(len(block.columns))[:, end:]
    unexplained[:end] = -invert(block.factor[:end, :end]) @ block.factor[:end, end:]
    e, v = fit.combination, unexplained[:, :-1]
    u = unexplained @ e[end:]
    influence = np.pad(fit.loadings, ((0, count + 1), (0, 0)))
    # The influence is x̂ times the bread, whose rows for the endogenous regressors are solved from it.
    turn, factor = np.linalg.qr(split(fit)[0][:, :-1])
    bread = invert(factor) @ turn.T @ block.factor[start:end, start:end] @ fit.loadings[start:]
    if options.estimator != "liml":
        return replace(fit, whole_score=((influence, e), (v @ bread, e - u)))

    fitted, left = block.factor @ (e - u), block.factor @ u
    if fitted @ fitted * (block.count - end) <= special.chdtri(restrictions, _LIML_LEVEL) * (left @ left):
        return fit
    rho, excess = left @ block.factor @ v / (left @ left), fitted @ fitted / (left @ left)
    first = (influence - np.outer(e - u, rho @ bread), e)
    return replace(fit, whole_score=(first, ((v - np.outer(u, rho)) @ bread, e - u - excess * u)))
