"""What a program can rely on: the public names, signatures, flags and JSON keys.

`PYTHONPATH=bench python tests/surface.py NAME` records them as `tests/released/NAME.json`, at a
release. A file there never changes.
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from functools import cached_property
from pathlib import Path

import keep
import numpy as np
from workloads import panel

import sparsemarg as sm
from sparsemarg.cli import main

RELEASED = Path(__file__).parent / "released"
OPERATORS = "add radd sub rsub mul rmul truediv neg and getitem iter len".split()  # noqa: SIM905


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(thing):
    """Each public member of an object, with its signature if it is a method."""
    found = {}
    special = [f"__{name}__" for name in OPERATORS] + ["_repr_html_"]
    for name in dir(thing):
        static = inspect.getattr_static(thing, name)
        if name in special and static is not None:
            found[name] = None
        elif not name.startswith("_"):
            is_method = not isinstance(static, property | cached_property) and callable(
                getattr(thing, name)
            )
            found[name] = signature(getattr(thing, name)) if is_method else None
    return found


def keys(data, path=""):
    """The path of every key in plain data."""
    if isinstance(data, dict):
        return {p for k, x in data.items() for p in (f"{path}/{k}", *keys(x, f"{path}/{k}"))}
    return {p for item in data for p in keys(item, path)} if isinstance(data, list) else set()


def received():
    """One of each kind of object that a call returns."""
    table, answers = keep.sparse(3, 200), panel(3, 3, 200)
    fit, progress = sm.fit(table, "A = B"), []
    sm.fit(table, "A = C", callback=progress.append)
    rows = {"A": answers[:, 0], "B": answers[:, 1], "x": answers[:, 2], "id": np.arange(200) // 4}
    bounds = sm.chi_bar_square(sm.fit(table, "mean(A) >= mean(B)"), 10)
    estimates, link = sm.estimate(fit, sm.kappa("A", "B")), sm.Parameterization(table, ["A"])
    return {
        **{f"fit {name}": make() for name, make in keep.FITS.items()},
        **{f"table {name}": make() for name, make in keep.TABLES.items()},
        "model": fit.model,
        "coefficient": sm.mean("A"),
        "parameterization": link,
        "certificate": fit.certificate,
        "progress": progress[0],
        "test": fit.wald_test(),
        "estimates": estimates,
        "parameter": next(iter(estimates.values())),
        "compare": sm.compare(fit, sm.fit(table, "A = B = C")),
        "bootstrap": sm.bootstrap(fit, 3),
        "chi_bar_square": bounds,
        "chi-bar test": bounds.test_a,
        "rake": sm.rake(table, {"A": {0: 1, 1: 1, 2: 2}}),
        "lasso_path": sm.lasso_path(table, link, penalties=3),
        "regress": sm.regress(rows, ["A", "B"], "x"),
        "gee": sm.gee(rows, "A", "x", cluster="id", association="uniform"),
    }


def printed(*arguments):
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.suppress(SystemExit):
        main(list(arguments))
    return out.getvalue()


def commands():
    """The flags of each command with their choices, and the keys that `--json` prints."""
    with tempfile.TemporaryDirectory() as folder:
        rows, target = Path(folder, "rows.csv"), Path(folder, "target.csv")
        rows.write_text("A,B,x\n" + "".join(f"{a},{b},{x}\n" for a, b, x in panel(3, 2, 200)))
        target.write_text("A,people\n0,5\n1,6\n")
        runs = {
            "fit": ["--model", "A = B"],
            "rake": ["--targets", str(target)],
            "regress": ["--responses", "A", "B", "--formula", "x"],
        }
        found = {"sparsemarg": set(re.findall(r"--[a-z-]+", printed("--help")))}
        for name, flags in runs.items():
            text = printed(name, "--help")
            choices = re.findall(r"(--[a-z-]+) \{(.*?)\}", text)
            found[name] = {
                *re.findall(r"--[a-z-]+", text),
                *(f"{flag}={one}" for flag, listed in choices for one in listed.split(",")),
                *keys(json.loads(printed(name, str(rows), *flags, "--json"))),
            }
    return {name: sorted(words) for name, words in found.items()}


def surface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.SparsemargWarning)
        public, things = {name: getattr(sm, name) for name in sm.__all__}, received()
        classes = {name: x for name, x in public.items() if inspect.isclass(x)}
        return {
            "functions": {n: signature(x) for n, x in public.items() if inspect.isfunction(x)}
            | {"Parameterization": signature(sm.Parameterization)},
            "bases": {
                name: sorted(
                    b.__name__
                    for b in x.__mro__
                    if b.__name__ in classes or issubclass(b, Exception)
                )
                for name, x in classes.items()
            },
            "instances": {
                name: sorted(n for n, x in classes.items() if isinstance(thing, x))
                for name, thing in things.items()
            },
            "members": {name: members(thing) for name, thing in things.items()},
            "keys": {
                name: sorted(keys(thing.to_dict()))
                for name, thing in things.items()
                if hasattr(thing, "to_dict")
            },
            "commands": commands(),
        }


if __name__ == "__main__":
    RELEASED.mkdir(exist_ok=True)
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in surface().items()
    )
    with (RELEASED / f"{sys.argv[1]}.json").open("x") as out:
        out.write("{\n" + ",\n".join(parts) + "\n}\n")
