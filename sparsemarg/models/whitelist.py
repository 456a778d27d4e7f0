"""The Python that a formula in a file may hold. Formulaic passes each factor to `eval`."""

import ast
from collections.abc import Collection

# These learn from the data of the fit: centres, scales and knots.
_STATEFUL = {"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
_CONTRASTS = "Diff Helmert Poly Sum Treatment"
_PLAIN = f"C I abs exp exp10 exp2 log log10 log2 bool float int str {_CONTRASTS}"
_NUMPY = (
    "abs absolute arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh"
    " digitize e exp exp2 expm1 floor hypot inf isin log log10 log1p log2 logical_and logical_not"
    " logical_or max maximum mean median min minimum mod pi power reciprocal round sign sin sinh"
    " sqrt square std tan tanh trunc where"
)
_NAMES = _STATEFUL | set(_PLAIN.split())
_CODINGS = "SAS custom diff helmert poly sum treatment"
_MEMBERS = {"np": _NUMPY.split(), "contr": _CODINGS.split()}
_METHODS = "abs astype between clip isin max mean median min round std"
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Load, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd),
    *(ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert),
)
_MOST_POWER = 100  # of a constant, which Python works out to every digit


def forbidden(code: str, columns: Collection[str]) -> str | None:
    """Return the first piece of the expression `code` that is not on the list, if there is one."""
    if "`" in code:  # formulaic rewrites what stands between backticks, even within a string
        return code
    found = _forbidden(ast.parse(code.strip(), mode="eval").body, columns)
    return None if found is None else ast.unparse(found) or code


def stateful_calls(code: str) -> set[str]:
    """Return the calls in `code` that have a state, spelt as formulaic's keys for it are."""
    return set(map(ast.unparse, filter(_is_stateful, ast.walk(ast.parse(code.strip())))))


def _is_stateful(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in _STATEFUL


def _forbidden(node: ast.AST, columns: Collection[str]) -> ast.AST | None:
    within: list[ast.AST] = []
    if isinstance(node, ast.Constant):
        is_listed = isinstance(node.value, int | float | str | None)
    elif isinstance(node, ast.Name):
        is_listed = node.id in columns or node.id in _NAMES
    elif isinstance(node, ast.Attribute):
        is_listed = node.attr in _MEMBERS.get(getattr(node.value, "id", ""), ())
    elif isinstance(node, ast.Call):
        called = node.func
        is_listed = isinstance(called, ast.Name | ast.Attribute)
        is_listed &= all(x.arg and not x.arg.startswith("_") for x in node.keywords)
        # Formulaic pastes the text of a stateful call into more code, between double quotes.
        is_listed &= not (_is_stateful(node) and set(ast.unparse(node)) & set('"\\'))
        if isinstance(called, ast.Attribute) and getattr(called.value, "id", "") not in _MEMBERS:
            is_listed &= called.attr in _METHODS.split()
            called = called.value
        within = [called, *node.args, *(x.value for x in node.keywords)]
    else:
        is_listed = isinstance(node, _SYNTAX) and not _is_vast(node, columns)
        within = list(ast.iter_child_nodes(node))
    if not is_listed:
        return node
    return next(filter(None, (_forbidden(child, columns) for child in within)), None)


def _is_vast(node: ast.AST, columns: Collection[str]) -> bool:
    """Return whether `node` is a power of constants that could take for ever, as `9**9**9` does."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
        return False
    if any(isinstance(x, ast.Name) and x.id in columns for x in ast.walk(node)):
        return False
    power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    value = getattr(power, "value", None)
    return not (isinstance(value, int | float) and value <= _MOST_POWER)
