"""A program written against any release keeps working."""

import json

import pytest
import surface

POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


@pytest.fixture(scope="module")
def today():
    return surface.surface()


@pytest.fixture(params=sorted(surface.RELEASED.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def takes_the_same_calls(new, old):
    """Whether `new` has each parameter of `old` in its place, and only optional ones besides."""
    required = {p[0] for p in old if p[2] is None}  # these may have gained a default
    new = [[*p[:2], None] if p[0] in required else p for p in new]
    positional = [p for p in old if p[1] in POSITIONAL]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old)
    )


def test_a_changed_signature_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert takes_the_same_calls([*old, ["c", "KEYWORD_ONLY", "None"]], old)
    assert not takes_the_same_calls([*old, ["c", "KEYWORD_ONLY", None]], old)
    assert not takes_the_same_calls([old[0], ["b", "KEYWORD_ONLY", "2"]], old)
    assert not takes_the_same_calls([["c", "POSITIONAL_OR_KEYWORD", "0"], *old], old)


def test_every_function_takes_the_same_calls(today, released):
    for name, old in released["functions"].items():
        assert takes_the_same_calls(today["functions"][name], old), name


def test_every_object_keeps_its_attributes_and_methods(today, released):
    for thing, members in released["members"].items():
        now = today["members"][thing]
        assert set(members) <= set(now), thing
        for name, old in members.items():
            is_kept = now[name] is None if old is None else takes_the_same_calls(now[name], old)
            assert is_kept, (thing, name)


@pytest.mark.parametrize("part", ["bases", "instances", "keys", "commands"])
def test_every_class_flag_and_json_key_is_still_there(today, released, part):
    for name, old in released[part].items():
        assert set(old) - set(today[part][name]) == set(), name
