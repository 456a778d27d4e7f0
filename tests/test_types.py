"""A user can name every type that they receive, and a type checker knows it."""

import inspect
import sys
import typing
from importlib.resources import files

import public
import pytest
import typed_script

import sparsemarg as sm

EXPORTED = [x for x in public.reachable().values() if inspect.isclass(x)]


def classes_in(annotation, names):
    """Yield our classes in an annotation, at any depth. Text is looked up in `names`."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        annotation = eval(annotation, vars(sm) | names)
    if typing.get_origin(annotation) is typing.Literal:
        return
    parts = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    for part in parts:
        yield from classes_in(part, names)
    kind = typing.get_origin(annotation) or annotation
    if inspect.isclass(kind) and public.is_ours(kind):
        yield kind


def annotations():
    """Yield the place, the annotation and the namespace of all that is handed to a user."""
    for name, thing in public.reachable().items():
        if not inspect.isclass(thing):
            function = inspect.unwrap(public.function_of(thing))
            given = inspect.get_annotations(function)
            yield name, [given["return"], given.get("callback")], function.__globals__
            continue
        for base in public.bases(thing):
            names = vars(sys.modules[base.__module__])
            yield name, list(getattr(base, "__orig_bases__", ())), names
            for field, annotation in inspect.get_annotations(base).items():
                if not field.startswith("_"):
                    yield f"{name}.{field}", annotation, names


def test_every_type_that_an_annotation_hands_out_is_exported():
    found = {
        (place, kind)
        for place, annotation, names in annotations()
        for kind in classes_in(annotation, names)
    }
    assert {("fit", sm.Progress), ("Selection.steps", sm.Step)} <= found
    hidden = {(place, kind) for place, kind in found if kind not in EXPORTED}
    assert {
        (p, kind) for p, kind in hidden if kind not in public.bases(getattr(sm, p, int))
    } == set()


def test_every_kind_of_fit_is_exported():
    kinds = [sm.Fit]
    for kind in kinds:
        kinds += kind.__subclasses__()
    assert [kind for kind in kinds if kind not in EXPORTED] == []


@pytest.mark.parametrize("package", ["sparsemarg", "sparsemarg_kernels"])
def test_the_packages_are_marked_as_typed(package):
    assert files(package).joinpath("py.typed").is_file()


@pytest.mark.parametrize("part", typed_script.PARTS, ids=lambda part: part.__name__)
def test_the_typed_script_gets_the_types_that_it_states(part, tmp_path):
    part(tmp_path)
