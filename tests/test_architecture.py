"""The rules of the code's shape that import contracts cannot state."""

import ast
from pathlib import Path

import pytest
from sklearn.base import BaseEstimator

import cc_survival

SOURCES = sorted(Path(cc_survival.__file__).parent.rglob("*.py"))


@pytest.mark.parametrize("name", [name for name in cc_survival.__all__ if name.endswith("Fitter")])
def test_a_fitter_is_two_steps_from_base_estimator_with_flat_mixins(name):
    *mixins, base = getattr(cc_survival, name).__bases__
    assert base.__bases__ == (BaseEstimator,)
    assert {mixin.__bases__ for mixin in mixins} == {(object,)}


def test_few_objects_reach_into_another():
    uses = [
        f"{path.name}: {ast.unparse(node)}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    # Filling a lifelines fitter means setting its private attributes.
    assert len([use for use in uses if not use.startswith("life_tables.py")]) < 10, uses
