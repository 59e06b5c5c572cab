"""The public names."""

import inspect

import pytest

import svyduck as sd


def test_only_the_public_names_show(case):
    assert dir(sd) == sorted(sd.__all__)
    assert isinstance(case.design, sd.Survey) and type(case.design).__name__ in sd.__all__


def test_a_design_cannot_be_changed_through_its_names(design):
    public = [name for name in dir(design) if not name.startswith("_")]
    assert [name for name in public if not inspect.ismethod(getattr(design, name))] == ["columns"]
    with pytest.raises(AttributeError):
        design.columns = None
