"""Every public class documents all its parameters and fitted attributes in its own docstring."""

import ast
import inspect
import re

import pandas as pd
import pytest
from helpers import normal_sample

import tsgs

CLASSES = [name for name in tsgs.__all__ if inspect.isclass(getattr(tsgs, name))]


def documented(cls, section):
    """Return the type line and the description of each name in a section of the docstring."""
    body = re.search(rf"^{section}\n-+\n((?:.+\n?)+)", inspect.cleandoc(cls.__doc__), re.MULTILINE)
    entries = re.findall(r"^(\w.*?) : (.+)((?:\n    .+)*)", body[1] if body else "", re.MULTILINE)
    return {name: (kind, text) for names, kind, text in entries for name in names.split(", ")}


@pytest.mark.parametrize("name", CLASSES)
def test_parameters_are_described_with_their_defaults(name):
    cls = getattr(tsgs, name)
    entries, parameters = documented(cls, "Parameters"), inspect.signature(cls).parameters
    assert list(entries) == list(parameters)
    for key, (kind, text) in entries.items():
        assert text, key
        assert ast.literal_eval(kind.rpartition("default=")[2]) == parameters[key].default, key


@pytest.mark.parametrize("name", CLASSES)
def test_the_attributes_of_a_fit_are_described(name):
    cls = getattr(tsgs, name)
    fit = cls().fit(pd.DataFrame(normal_sample(60, 3)[0], columns=list("abc")))
    fitted = {key for key in dir(fit) if re.fullmatch("[a-z].*_", key) and hasattr(fit, key)}
    entries = documented(cls, "Attributes")
    assert entries.keys() == fitted
    assert [key for key, (_, text) in entries.items() if not text] == []
