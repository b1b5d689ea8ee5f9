"""The docstrings of public names are the API reference, so they must keep to the signatures."""

import enum
import inspect
import re

import pytest

import afdm_torch
from afdm_torch import analysis, training
from afdm_torch.core.tensors import computed_once

PUBLIC = {
    name: getattr(package, name)
    for package in (afdm_torch, analysis, training)
    for name in package.__all__
}
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value)]
FUNCTIONS = [name for name in PUBLIC if name not in CLASSES]


def own_docstring(value):
    return inspect.cleandoc(value.__doc__ or "")


def documented_arguments(value):
    section = re.search(r"^Args:\n((?:    .*\n?)+)", own_docstring(value), re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []


def parameters(value):
    if isinstance(value, enum.EnumType):
        return []
    found = inspect.signature(value).parameters.values()
    if inspect.isclass(value):  # Without an `__init__` of its own, a module shows torch's.
        found = [one for one in found if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return [one.name for one in found if one.name != "self"]


def methods(kind):
    """The public methods and properties that this package defines for a class, by name."""
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        is_public = name == "__call__" or not name.startswith("_")
        if is_public and owner.__module__.startswith("afdm_torch"):
            member = getattr(kind, name)
            if inspect.isroutine(member) or isinstance(member, property | computed_once):
                yield name, member


@pytest.mark.parametrize("name", PUBLIC)
def test_the_arguments_are_those_of_the_signature(name):
    assert documented_arguments(PUBLIC[name]) == parameters(PUBLIC[name])


@pytest.mark.parametrize("name", PUBLIC)
def test_there_is_a_summary_of_one_line_and_an_example(name):
    summary, *rest = own_docstring(PUBLIC[name]).split("\n\n")
    assert "\n" not in summary
    assert any(paragraph.lstrip().startswith(">>> ") for paragraph in rest)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns(name):
    returns = inspect.signature(PUBLIC[name]).return_annotation not in (None, "None")
    assert ("\nReturns:\n" in own_docstring(PUBLIC[name])) == returns


@pytest.mark.parametrize("name", CLASSES)
def test_methods_are_documented_and_keep_to_their_signatures(name):
    kind = PUBLIC[name]
    for key, member in methods(kind):
        versions = [getattr(base, key) for base in kind.__mro__ if key in vars(base)]
        assert key == "__call__" or any(one.__doc__ for one in versions), key
        if "\nArgs:\n" in own_docstring(member):
            assert documented_arguments(member) == parameters(member), key
