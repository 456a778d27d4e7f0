"""Everything that a user can reach from `sparsemarg.__all__`."""

import inspect
from functools import cached_property

import sparsemarg as sm


def is_ours(thing):
    return getattr(thing, "__module__", "").split(".")[0] == "sparsemarg"


def bases(kind):
    """The class, and those of its bases that are ours."""
    return [base for base in kind.__mro__ if is_ours(base)]


def reachable():
    """Return each public function, class, method and property, by the name where it is defined."""
    found = {name: getattr(sm, name) for name in sm.__all__}
    for kind in [base for x in found.values() if inspect.isclass(x) for base in bases(x)]:
        for name, member in vars(kind).items():
            member = member.__func__ if isinstance(member, classmethod | staticmethod) else member
            if not name.startswith("_") and (
                inspect.isfunction(member) or isinstance(member, property | cached_property)
            ):
                found[f"{kind.__name__}.{name}"] = member
    return found


def function_of(thing):
    """The function behind a property, or else the thing itself."""
    if isinstance(thing, cached_property):
        return thing.func
    return thing.fget if isinstance(thing, property) else thing
