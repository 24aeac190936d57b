"""The methods, by name. A method's module, and with it Numba, is imported only when it is used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskketch.errors import check_choice

if TYPE_CHECKING:
    from daskketch.operators.base import Operator, Recipe

_HOMES = {
    "countsketch": ("countsketch", "CountSketch"),
    "gaussian": ("rotation", "Gaussian"),
    "rademacher": ("signs", "Rademacher"),
    "sparse": ("signs", "SparseSigns"),
    "srht": ("transforms", "Hadamard"),
    "srft": ("transforms", "Hartley"),
    "haar": ("rotation", "Haar"),
    "uniform": ("uniform", "Uniform"),
    "uniform_replace": ("uniform", "UniformReplace"),
    "bernoulli": ("uniform", "Bernoulli"),
    "leverage": ("scored", "Scored"),
    "shrunk_leverage": ("scored", "Scored"),
    "root_leverage": ("scored", "Scored"),
    "inverse_covariance": ("scored", "Scored"),
    "predictor_length": ("scored", "Scored"),
    "icnlev": ("scored", "Scored"),
    "rlnlev": ("scored", "Scored"),
    "plnlev": ("scored", "Scored"),
    "greedy_leverage": ("greedy", "Greedy"),
    "exact": ("exact", "Exact"),
}

METHODS = tuple(_HOMES)


def make_operator(recipe: "Recipe") -> "Operator[Any]":
    check_choice("method", recipe.method, METHODS)
    module, name = _HOMES[recipe.method]
    return getattr(import_module(f"{__name__}.{module}"), name)(recipe)
