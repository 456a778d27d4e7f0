"""The text form of models.

model     = statement {";" statement}
statement = "assoc" margin "=" "assoc" margin {"=" "assoc" margin}
          | margin "=" margin {"=" margin} ["|" margin]
          | margin "_||_" margin ["|" margin]
          | generator {generator} ["in" margin]
          | ready-made call
          | graph "(" path {"," path} [";" "type" ["="] name] ")"
          | "latent" "(" name "," number ")"
          | ("latent_class" | "hidden_markov") "(" number {"," wave} {option} ")"
          | "markov" "(" wave {"," wave} {option} ")"
          | sum ("=" | ">=" | "<=") sum {("=" | ">=" | "<=") sum}
path      = name {("->" | "<->" | "-") name}
sum       = ["-"] product {("+" | "-") product}
product   = number | [number ["*"]] coefficient call
call      = "(" names {option} ["|" margin] {option} ")"
option    = ("," | ";") name "=" value | ";" name
value     = name | number | "[" number {"," number} "]" | "{" value ":" value {"," ...} "}"
wave      = name | "(" names ")"
generator = "[" {name [","]} "]"
margin    = names | "(" names ")"
names     = name {"," name}
"""

import inspect
import re
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from math import comb
from typing import Any

from .. import limits
from ..errors import ModelError, listing
from ..tables.levels import plain
from .association import equal_association, independent
from .base import Model, terms_of
from .coefficients import named
from .coefficients.base import Coefficient, combination
from .coefficients.comparisons import (
    at_least,
    at_most,
    equal,
    positive_dependence,
    stochastic_order,
)
from .coefficients.formulas import RECIPES
from .graphs import admg, bidirected, chain_graph, dag, path_model
from .homogeneity import homogeneous
from .latent import latent, latent_class
from .loglinear import loglinear
from .markov import hidden_markov, markov
from .names import BARE_NAME, Names, as_given
from .relational import aitchison_silvey
from .square import linear_by_linear, quasi_independence, quasi_symmetry, symmetry

_TOKEN = re.compile(
    rf"`(?P<quoted>(?:[^`]|``)+)`|(?P<bare>{BARE_NAME.pattern})|_\|\|_|[<>]=|<?->|\S"
)
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NAME, _END = "a name", "the end"
_Maker = Callable[..., Any]
_READY_MADE: dict[str, _Maker] = {
    make.__name__: make
    for make in (
        *(linear_by_linear, quasi_independence, quasi_symmetry, symmetry),
        *(positive_dependence, stochastic_order, aitchison_silvey),
    )
}
_COEFFICIENTS: dict[str, _Maker] = {
    name: getattr(named, name) for name in (*RECIPES, "log_odds_ratios") if name != "coefficient"
} | {"probability": lambda *names, given=(): named.probability(names, given)}
_GRAPHS = {  # and the edges that each may have
    "dag": ("->",),
    "path_model": ("->",),
    "bidirected": ("<->",),
    "chain_graph": ("->", "-", "<->"),
    "admg": ("->", "<->"),
}
# The option that a word alone stands for, as in `kappa(A,B; linear)`.
_WITH_WAVES: dict[str, _Maker] = {x.__name__: x for x in (latent_class, markov, hidden_markov)}
_WAVE_OPTIONS = "order", "tied", "covariates"
_BARE_OPTIONS = "weights", "item", "logits"
_MOST_DIGITS = 18  # of a number of classes; `int` refuses thousands
_RELATIONS: dict[str, _Maker] = {"=": equal, ">=": at_least, "<=": at_most}
_signature = cache(inspect.signature)


def as_model(model: Model | str) -> Model:
    if isinstance(model, str):
        limits.MODEL_TEXT.check(len(model), "The model's text")
        model = _Parser(model).model()
    if not isinstance(model, Model) or not terms_of(model):
        raise ModelError(
            f"A model is text such as 'A = B', or comes from a call such as homogeneous('A', 'B');"
            f" this is a {type(model).__name__}. Join several with &"
        )
    margins = {frozenset(names) for term in terms_of(model) for names in term.shown()}
    limits.MARGINS.check(len(margins), "The model")
    return model


def _joined(models: list[Model]) -> Model:
    return Model(*(term for model in models for term in terms_of(model)))


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) <= _MOST_DIGITS


@dataclass(frozen=True)
class _Token:
    kind: str  # _NAME, _END, or the symbol itself
    text: str
    position: int


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [_Token(_END, "", len(text))] * 2  # a stack, with room to look ahead
        for found in reversed(list(_TOKEN.finditer(text))):
            name = found["bare"] or (found["quoted"] or "").replace("``", "`")
            self._tokens.append(
                _Token(_NAME if name else found[0], name or found[0], found.start())
            )

    def model(self) -> Model:
        statements = []
        while self._tokens[-1].kind != _END:
            if not self._accept(";"):
                statements.append(self._statement())
                if self._tokens[-1].kind != _END:
                    self._expect(";", "';' or the end")
        if not statements:
            raise ModelError("The model is empty; write one such as 'A = B' or 'A _||_ B | C'")
        return _joined(statements)

    def _statement(self) -> Model:
        if self._tokens[-1].kind == "[":
            return self._loglinear()
        if self._at_call(_READY_MADE):
            return self._call(_READY_MADE)
        if self._at_call(_GRAPHS):
            return self._graph()
        if self._at_call({"latent": latent}):
            self._tokens.pop()
            if len(words := self._margin()) != 2 or not _is_count(words[1]):
                raise ModelError(
                    "A latent variable has a name and its number of classes: latent(X, 2)"
                )
            return latent({words[0]: int(words[1])})
        if self._at_call(_WITH_WAVES):
            return self._waves()
        if self._at_comparison():
            return self._comparison()
        if self._at_association():
            pairs = [self._association()]
            while self._accept("="):
                pairs.append(self._association())
            return equal_association(*pairs)
        margins = [self._margin()]
        if self._accept("_||_"):
            return independent(margins[0], self._margin(), self._given())
        self._expect("=", "'=' or '_||_'")
        margins.append(self._margin())
        while self._accept("="):
            margins.append(self._margin())
        return homogeneous(*margins, given=self._given())

    def _at_call(self, known: Container[str], ahead: int = 0) -> bool:
        return self._tokens[-1 - ahead].text in known and self._tokens[-2 - ahead].kind == "("

    def _call(self, known: dict[str, _Maker]) -> Any:
        name = self._tokens.pop().text
        self._expect("(", "'('")
        takes, options = _signature(known[name]), dict[str, Any]()
        names = self._margin(in_call=True)
        self._options(name, takes, options)
        if given := self._given(in_call=True):
            options["given"] = given
        self._options(name, takes, options)
        self._expect(")", "',' or ')'")
        try:
            takes.bind(*names, **options)
        except TypeError:
            wrong = f"{len(names)} variable{'s' * (len(names) > 1)}" + " with strata" * bool(given)
            raise ModelError(f"{name} does not take {wrong}") from None
        if name in ("cronbach_alpha", "mokken_h"):  # before every pair of items is listed
            limits.MARGINS.check(comb(len(names), 2), name)
        return known[name](*names, **options)

    def _at_option(self) -> bool:
        return [token.kind for token in self._tokens[-3:]] in (["=", _NAME, x] for x in ",;")

    def _options(self, name: str, takes: inspect.Signature, options: dict[str, Any]) -> None:
        """Add to `options` those that come next in the call of `name`."""
        known = [key for key in (*_BARE_OPTIONS, "scores") if key in takes.parameters]
        while self._at_option() or (known and self._tokens[-1].kind == ";"):
            is_named = self._at_option()
            self._tokens.pop()
            key = self._tokens.pop().text if is_named else known[0]
            self._accept("=")
            if key not in known:
                raise ModelError(f"{name} has no option {key!r}; it has {listing(known) or 'none'}")
            if key in options:
                raise ModelError(f"{name} is given {key} twice; write each once, as {key}=...")
            options[key] = self._scores() if key == "scores" else self._word()

    def _scores(self, may_nest: bool = True) -> Any:
        """Read `[1, 2, 5]`, or `{low: 1, high: 5}`, or either by variable: `{A: [1, 2, 5]}`."""
        if self._accept("["):
            numbers = [self._signed()]
            while self._accept(","):
                numbers.append(self._signed())
            self._expect("]", "',' or ']'")
            return numbers
        self._expect("{", "scores such as [1, 2, 5] or {low: 1, high: 5}")
        found: dict[Any, Any] = {}
        while not found or self._accept(","):
            if (key := self._label()) in found:
                raise ModelError(f"The scores list {key!r} twice")
            self._expect(":", "':'")
            is_nested = may_nest and self._tokens[-1].kind in ("[", "{")
            found[key] = self._scores(may_nest=False) if is_nested else self._signed()
        self._expect("}", "',' or '}'")
        return found

    def _label(self) -> Any:
        token = self._tokens[-1]
        number = _NUMBER.match(self._text, token.position)
        if token.kind == "-" or (number and len(number[0]) >= len(token.text)):
            return plain(self._signed())
        return self._word()

    def _word(self) -> str:
        """Read a name, which may be in Python's quotation marks."""
        mark = next((mark for mark in "'\"" if self._accept(mark)), None)
        word = self._expect(_NAME, "a word")
        if mark:
            self._expect(mark, f"a closing {mark}")
        return word

    def _signed(self) -> float:
        sign = -1.0 if self._accept("-") else 1.0
        if (number := self._number()) is None:
            raise self._error("a number")
        return sign * number

    def _number(self) -> float | None:
        """Read a number if one comes next. It may span several tokens, as `1e-3` does."""
        if not (number := _NUMBER.match(self._text, self._tokens[-1].position)):
            return None
        while (token := self._tokens[-1]).kind != _END:
            if token.position + len(token.text) > number.end():
                break
            self._tokens.pop()
        return float(number[0])

    def _waves(self) -> Model:
        """Read a call of `latent_class`, `markov` or `hidden_markov`."""
        name, arguments, options = self._tokens.pop().text, list[Any](), dict[str, Any]()
        self._expect("(", "'('")
        known = [
            key for key in _WAVE_OPTIONS if key in inspect.signature(_WITH_WAVES[name]).parameters
        ]
        while not (arguments or options) or self._accept(","):
            if self._tokens[-1].kind == "(":
                arguments.append(self._margin())
            elif self._tokens[-2].kind != "=":
                arguments.append(self._expect(_NAME, "a variable's name"))
            elif (key := self._word()) not in known or key in options:
                raise ModelError(
                    f"{name} takes {listing(known)}, each at most once, and not {key!r}"
                )
            else:
                self._tokens.pop()
                options[key] = self._wave_option(key)
        self._expect(")", "',' or ')'")
        if name != "markov":
            if not (arguments and isinstance(arguments[0], str) and _is_count(arguments[0])):
                raise ModelError(f"{name} takes a number of classes, and then any items")
            arguments[0] = int(arguments[0])
        if name == "latent_class":
            arguments[1:] = [[x for one in arguments[1:] for x in as_given(one)]]
        return _WITH_WAVES[name](*arguments, **options)

    def _wave_option(self, key: str) -> Any:
        if key == "covariates":  # a formula, in quotation marks
            start = self._tokens[-1].position
            mark = self._expect(
                self._tokens[-1].kind if self._tokens[-1].kind in "'\"" else '"',
                "a formula in quotation marks",
            )
            while self._tokens[-1].kind not in (mark, _END):
                self._tokens.pop()
            stop = self._tokens[-1].position
            self._expect(mark, f"a closing {mark}")
            return self._text[start + 1 : stop]
        word = self._word()
        if key == "order":
            return int(word) if _is_count(word) else word
        return {"true": True, "false": False}.get(word.lower(), word) if key == "tied" else word

    def _graph(self) -> Model:
        kind, nodes = self._tokens.pop().text, dict[str, None]()
        marks = _GRAPHS[kind]
        edges: dict[str, list[Names]] = {"->": [], "<->": [], "-": []}
        while self._accept("," if nodes else "("):
            if nodes and kind == "chain_graph" and self._tokens[-2].kind == "=":
                self._tokens.append(_Token(";", ",", self._tokens[-1].position))
                break
            nodes[last := self._expect(_NAME, "a variable's name")] = None
            while mark := next(filter(self._accept, marks), None):
                nodes[name := self._expect(_NAME, "a variable's name")] = None
                edges[mark].append((last, name))
                last = name
        chain_type = self._chain_type(bool(edges["<->"])) if kind == "chain_graph" else ""
        self._expect(")", f"{', '.join(map(repr, marks))}, ',' or ')'")
        limit = limits.VARIABLES if kind == "bidirected" else limits.MARGINS  # a family is a margin
        limit.check(len(nodes), "The graph")
        into: dict[str, list[str]] = {name: [] for name in nodes}
        for source, target in edges["<->" if kind == "bidirected" else "->"]:
            into[target].append(source)
        if kind == "chain_graph":
            return chain_graph(into, edges["-"] + edges["<->"], type=chain_type)
        if kind == "admg":
            return admg(into, edges["<->"])
        return {"dag": dag, "path_model": path_model, "bidirected": bidirected}[kind](into)

    def _chain_type(self, is_bidirected: bool) -> str:
        """Read `; type II` or `; type=II`, if it comes next."""
        if not self._accept(";"):
            return "IV" if is_bidirected else "I"
        if self._tokens[-1].text != "type":
            raise self._error("the type, as in '; type II',")
        self._tokens.pop()
        self._accept("=")
        if (word := self._word()).upper() not in ("IV", "4") and is_bidirected:
            raise ModelError(f"'<->' is a line of type IV; in type {word}, write A - B")
        return word

    def _at_comparison(self) -> bool:
        """Return whether the next statement calls a coefficient. A number might name a variable."""
        for ahead in range(len(self._tokens) - 2):
            if self._tokens[-1 - ahead].kind == ";":
                break
            if self._at_call(_COEFFICIENTS, ahead):
                return True
        return False

    def _comparison(self) -> Model:
        sums, relations = [self._sum()], []
        while self._tokens[-1].kind in _RELATIONS:
            relations.append(self._tokens.pop().kind)
            sums.append(self._sum())
        if not relations:
            raise self._error("'=', '>=' or '<='")
        if set(relations) == {"="}:
            return equal(*sums)
        return _joined([_RELATIONS[r](*pair) for r, pair in zip(relations, pairwise(sums))])

    def _sum(self) -> Coefficient:
        products = [self._product(-1.0 if self._accept("-") else 1.0)]
        while self._tokens[-1].kind in ("+", "-"):
            products.append(self._product(-1.0 if self._tokens.pop().kind == "-" else 1.0))
        return Coefficient(combination(*products))

    def _product(self, sign: float) -> tuple[float, Any]:
        """Read a number or a multiple of a coefficient, as a weight and what it weighs."""
        number = self._number()
        if number is not None and not (self._accept("*") or self._at_call(_COEFFICIENTS)):
            return sign, number
        if not self._at_call(_COEFFICIENTS):
            raise self._error("a number, or a coefficient such as mean(A)")
        return sign, (1.0 if number is None else number) * self._call(_COEFFICIENTS)

    def _loglinear(self) -> Model:
        generators = []
        while self._accept("["):
            names = []
            while not self._accept("]"):
                names.append(self._expect(_NAME, "a variable's name or ']'"))
                self._accept(",")
            generators.append(names)
            self._accept(",")
        within = self._tokens[-1].text == "in" and self._accept(_NAME)
        return loglinear(*filter(None, generators), margin=self._margin() if within else None)

    def _at_association(self) -> bool:
        return self._tokens[-1].text == "assoc" and self._tokens[-2].kind == "("

    def _association(self) -> Names:
        if not self._at_association():
            raise self._error("assoc(...)")
        self._tokens.pop()
        return self._margin()

    def _given(self, in_call: bool = False) -> Names:
        return self._margin(in_call) if self._accept("|") else ()

    def _margin(self, in_call: bool = False) -> Names:
        bracketed = self._accept("(")
        names = [self._expect(_NAME, "a variable's name")]
        while not (in_call and self._at_option()) and self._accept(","):
            names.append(self._expect(_NAME, "a variable's name"))
        if bracketed:
            self._expect(")", "',' or ')'")
        return tuple(names)

    def _accept(self, kind: str) -> bool:
        if found := self._tokens[-1].kind == kind:
            self._tokens.pop()
        return found

    def _expect(self, kind: str, wanted: str) -> str:
        if self._tokens[-1].kind != kind:
            raise self._error(wanted)
        return self._tokens.pop().text

    def _error(self, wanted: str) -> ModelError:
        token = self._tokens[-1]
        found = _END if token.kind == _END else repr(token.text)
        before = self._text[max(token.position - 30, 0) : token.position].strip()
        where = f"after {before!r}" if before else "at the start"
        if token.kind == "&":
            hint = "; in text, join statements with ';'"
        elif token.kind in ("<", ">"):
            hint = "; an inequality is '>=' or '<=', between coefficients such as mean(A)"
        elif token.kind in (_END, ";", "=", "|", ",", "_||_"):
            hint = ""
        else:
            hint = "; put backticks around a name that has spaces or symbols"
        return ModelError(f"Cannot read the model: expected {wanted} {where}, found {found}{hint}")
