"""The methods, by name. A method's module, and with it Numba, is imported only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskketch.errors import check_choice

if TYPE_CHECKING:
    from daskketch.reductions.base import Operator, SketchSpec

_HOMES = {
    "countsketch": ("sketches.countsketch", "CountSketch"),
    "gaussian": ("sketches.rotation", "Gaussian"),
    "rademacher": ("sketches.signs", "Rademacher"),
    "sparse": ("sketches.signs", "SparseSigns"),
    "srht": ("sketches.fourier", "Hadamard"),
    "srft": ("sketches.fourier", "Hartley"),
    "haar": ("sketches.rotation", "Haar"),
    "uniform": ("sketches.uniform", "Uniform"),
    "uniform_replace": ("sketches.uniform", "UniformReplace"),
    "bernoulli": ("sketches.uniform", "Bernoulli"),
    "leverage": ("sketches.leverage", "Scored"),
    "shrunk_leverage": ("sketches.leverage", "Scored"),
    "root_leverage": ("sketches.leverage", "Scored"),
    "inverse_covariance": ("sketches.leverage", "Scored"),
    "predictor_length": ("sketches.leverage", "Scored"),
    "icnlev": ("sketches.leverage", "Scored"),
    "rlnlev": ("sketches.leverage", "Scored"),
    "plnlev": ("sketches.leverage", "Scored"),
    "greedy_leverage": ("sketches.leverage", "Greedy"),
    "moments": ("moments.method", "Moments"),
    "exact": ("sketches.exact", "Exact"),
}

METHODS = tuple(_HOMES)


def make_operator(spec: "SketchSpec") -> "Operator[Any]":
    check_choice("method", spec.method, METHODS)
    module, name = _HOMES[spec.method]
    return getattr(import_module(f"{__package__}.{module}"), name)(spec)
