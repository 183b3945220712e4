"""The docstrings' examples run, and the public ones say what a user needs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import cc_survival
from cc_survival.designs.base import Design
from cc_survival.fitters.base import Fitter
from tests.test_public_api import public_objects

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(cc_survival.__path__, "cc_survival.")
]
WITH_EXAMPLES = [module for module in MODULES if ">>>" in inspect.getsource(module)]
KINDS = (
    Fitter,
    Design,
    cc_survival.VarianceStrategy,
    cc_survival.MultiplyImputed,
    cc_survival.MarkerScan,
)
METHODS = [
    value
    for value in map(vars(cc_survival).get, cc_survival.__all__)
    if inspect.isclass(value) and issubclass(value, KINDS) and not inspect.isabstract(value)
]


@pytest.mark.filterwarnings("error::cc_survival.ReliabilityWarning")
@pytest.mark.parametrize("module", WITH_EXAMPLES, ids=lambda module: module.__name__)
def test_the_examples_give_what_they_show(module):
    n_failed, n_tried = doctest.testmod(module)
    assert n_tried > 0
    assert n_failed == 0


@pytest.mark.parametrize("kind", METHODS, ids=lambda kind: kind.__name__)
def test_each_fitter_design_and_strategy_has_references_and_examples(kind):
    docstring = inspect.getdoc(kind)
    assert "\nReferences\n---" in docstring
    assert "\nExamples\n---" in docstring


def undocumented_parameters(value):
    docstring = inspect.getdoc(value)
    parameters = inspect.signature(value).parameters.keys() - {"self", "cls"}
    names = [name for name in parameters if not name.startswith("_")]
    return sorted(name for name in names if not re.search(rf"\b{name}\b", docstring))


def test_every_public_parameter_is_documented():
    ours = [
        (name, value)
        for name, value in public_objects()
        if (inspect.isfunction(value) or (inspect.isclass(value) and "__init__" in vars(value)))
        and value.__module__.startswith("cc_survival")
    ]
    missing = {name: undocumented_parameters(value) for name, value in ours}
    assert {name: parameters for name, parameters in missing.items() if parameters} == {}
