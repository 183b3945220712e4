"""What a release promises: its public names."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import cc_survival

HERE = Path(__file__).parent
PUBLIC = [
    "",
    ".datasets",
    ".metrics",
    ".model_selection",
    ".pipeline",
    ".planning",
    ".reporting",
    ".statistics",
]


def bare_signature(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([own.replace(annotation=own.empty) for own in parameters]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def public_objects():
    for module in (importlib.import_module(f"cc_survival{name}") for name in PUBLIC):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            owners = [
                own
                for own in getattr(value, "__mro__", [])
                if own.__module__.startswith("cc_survival")
            ]
            for member in sorted({key for own in owners for key in vars(own)}):
                if not member.startswith(("_", "set_")):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


def public_api():
    # A pipeline's arguments are scikit-learn's, and a plan is made by its class methods.
    return [
        name
        + (
            bare_signature(value)
            if callable(value) and not name.endswith(("Pipeline", "Plan", "Warning"))
            else ""
        )
        for name, value in public_objects()
    ]


def test_the_public_names_are_those_listed():
    assert public_api() == (HERE / "public_api.txt").read_text().splitlines()


def arguments(line):
    """Return the names that go by position, and every name's default or None."""
    args = ast.parse(f"def f({line.partition('(')[2] or ')'}: ...").body[0].args
    ordered = [own.arg for own in args.posonlyargs + args.args]
    defaults = [None] * (len(ordered) - len(args.defaults)) + args.defaults + args.kw_defaults
    names = ordered + [own.arg for own in args.kwonlyargs]
    return ordered, {n: d and ast.unparse(d) for n, d in zip(names, defaults, strict=True)}


def test_every_call_that_a_release_took_still_works():
    today = {line.partition("(")[0]: line for line in public_api()}
    for line in (HERE / "released_api.txt").read_text().splitlines():
        old_order, old = arguments(line)
        new_order, new = arguments(today[line.partition("(")[0]])
        assert new_order[: len(old_order)] == old_order, line
        assert all(default in (None, new[name]) for name, default in old.items()), line
        assert all(new[name] for name in new.keys() - old.keys()), line


def test_every_public_name_is_documented():
    assert [name for name, value in public_objects() if not inspect.getdoc(value)] == []


def test_no_other_module_exports_anything():
    for found in pkgutil.iter_modules(cc_survival.__path__):
        if not found.name.startswith("_") and f".{found.name}" not in PUBLIC:
            assert set(importlib.import_module(f"cc_survival.{found.name}").__all__) <= set(
                cc_survival.__all__
            )
