"""Whole models from the sections `terms` and `variables`. Names are looked up, never evaluated."""

from typing import Any

from dfield._geometry.domains import Domain
from dfield._model.algebra import Expression, Sum, Term, check_noises
from dfield._model.model import Model
from dfield._spec.catalogue import MODEL_FAMILIES, catalogue, parameters
from dfield._spec.keys import Entries, Key, shown, spelling
from dfield._spec.parts import array, data_array, distribution, part
from dfield._spec.references import follow, reference
from dfield._spec.scalars import number, verbatim
from dfield._variables import checked_attribute, checked_variables

_SCALING = ("factor", "mean")
_TERM = ("kernel", "measure", "noise")
_EXAMPLE = '{ sum = { rock = 0.03 }, mean = 0.2 }, or a name such as "rock"'
_MEANS = 'a number, "module:function", or { dims = [...], coords = {...}, data = [...] }'


def whole_model(spec: Entries, domain: Domain) -> tuple[dict[str, Expression], dict[str, Any]]:
    """The variables in the spec's order, and the attributes of each."""
    terms = _named(*spec["terms"]) if "terms" in spec else {}
    written, place = _named(*spec["variables"]), spec["variables"][1]
    attrs = {}
    for name, (given, at) in written.items():
        rest, attrs[name] = _without_attrs(name, given, at)
        written[name] = rest, at
    reader = _Reader(written | terms, domain)
    try:
        variables = {
            name: reader.model(*entry) if name in terms else reader.named(name, place)
            for name, entry in written.items()
        }
    except RecursionError:
        raise place.error("models are nested too deeply") from None
    for name, (_, at) in terms.items():
        if name in variables and reader.built.get(name) != variables[name]:
            raise at.error(f"{name!r} also names a variable with another model; rename one")
        if name not in reader.built:
            raise at.error(f"no variable uses {name!r}; use it or remove it")
    with place.blamed(written):
        return checked_variables(variables, domain), attrs


def _named(given: Any, place: Key) -> Entries:
    table = place.table(given, "{ rock = { kernel = {...}, measure = {...} } }")
    for name, model in table.items():
        # A number here is more likely a stray `seed = 7` than a constant field.
        if not isinstance(model, str | list):
            (place / name).table(model, _EXAMPLE)
    return {name: (model, place / name) for name, model in table.items()}


def _without_attrs(name: str, given: Any, place: Key) -> tuple[Any, dict[str, Any]]:
    keys = [key for key in given if spelling(key) == "attrs"] if isinstance(given, dict) else []
    if not keys:
        return given, {}
    table, at = place.entries({key: given[key] for key in keys}, ["attrs"])["attrs"]
    attrs = {}
    for key, value in verbatim(at.table(table, '{ units = "m" }')).items():
        with (at / key).blamed():
            attrs[key] = checked_attribute(name, key, value)
    return {key: value for key, value in given.items() if key not in keys}, attrs


class _Reader:
    """Builds each named model once, so that all who use it have the same terms."""

    def __init__(self, written: Entries, domain: Domain) -> None:
        self.built: dict[str, Expression] = {}
        self._written, self._domain = written, domain
        self._pending: list[str] = []
        self._terms: dict[Term, Key] = {}
        self._makers = {n: m for family in MODEL_FAMILIES for n, m in catalogue(family).items()}

    def named(self, name: str, place: Key) -> Expression:
        if name not in self._written:
            alike = [other for other in self._written if spelling(other) == spelling(name)]
            if len(alike) > 1:
                raise place.error(f"{shown(name)} could be {' or '.join(map(repr, alike))}")
            name = place.word(name, self._written, "term or variable")
        if name in self._pending:
            circle = " -> ".join([*self._pending[self._pending.index(name) :], name])
            raise place.error(f"{name!r} is defined by itself: {circle}")
        if name not in self.built:
            self._pending.append(name)
            self.built[name] = self.model(*self._written[name])
            self._pending.pop()
        return self.built[name]

    def model(self, given: Any, place: Key) -> Expression:
        """A name, a list to add up, a table, or a mean."""
        if isinstance(given, list):
            return self._sum(given, place)
        if isinstance(given, str):
            if given in self._written or not (reference(given) or number(given, place) != given):
                return self.named(given, place)
        elif isinstance(given, dict) and not (reference(given) or _is_data_array(given)):
            return self._table(given, place)
        return self._mean(given, place)

    def _table(self, table: dict[str, Any], place: Key) -> Expression:
        """factor · (what the rest of the table says) + mean."""
        key = next((key for key in table if spelling(key) == "type"), None)
        if key is None:
            entries = place.entries(table, ["sum", "model", *_TERM, "type", *_SCALING, "attrs"])
            if "attrs" in entries:
                raise entries["attrs"][1].error("only a variable has attrs, in its own table")
            model = self._untyped(entries, place)
        else:
            kind = (place / key).word(table[key], self._makers, "model type")
            model, entries = self._typed(kind, table, place)
        if "factor" in entries:
            model = _times(model, *entries["factor"])
        if "mean" in entries:
            mean = self._mean(*entries["mean"])
            with place.blamed():
                model = model + mean
        return model

    def _untyped(self, entries: Entries, place: Key) -> Expression:
        term = {key: entries[key][0] for key in _TERM if key in entries}
        forms = ("sum" in entries) + ("model" in entries) + bool(term)
        if not forms and entries.keys() == {"mean"}:
            return Sum()
        if forms != 1:
            raise place.error("give one of 'sum', 'model', a 'kernel' with a 'measure', or 'type'")
        if "sum" in entries:
            return self._sum(*entries["sum"])
        if "model" in entries:
            return self.model(*entries["model"])
        place.entries(term, _TERM, ["kernel", "measure"])
        term |= {key: part(key, *entries[key], self._domain) for key in ("kernel", "measure")}
        with place.blamed(term):
            model = Model(**term)
        return self._distinct(model, place)

    def _typed(self, kind: str, table: dict[str, Any], place: Key) -> tuple[Expression, Entries]:
        maker: Any = self._makers[kind]
        known = parameters(maker)
        scaling = _SCALING if issubclass(maker, Term) else ()
        for key in table:
            if spelling(key) in _SCALING and not scaling:
                raise (place / key).error(
                    f"this could apply before {kind} or after it; put it in the transform's own "
                    f'model, or outside, as in {{ model = {{ type = "{kind}", ... }}, {key} = 2 }}'
                )
        required = [name for name, p in known.items() if p.default is p.empty]
        entries = place.entries(table, ["type", *known, *scaling], required)
        given = {name: self._argument(name, *entries[name]) for name in known if name in entries}
        with place.blamed(table):
            if "models" in given:
                return maker(given["function"], *given["models"]), entries
            model = maker(**given)
        return self._distinct(model, place) if scaling else model, entries

    def _argument(self, name: str, given: Any, place: Key) -> Any:
        if name == "noise":
            return given
        if name == "model":
            return self.model(given, place)
        if name == "models":
            if not isinstance(given, list):
                raise place.error(f'expected a list such as ["rock", "grain"], got {shown(given)}')
            return [self.model(item, place / i) for i, item in enumerate(given)]
        if link := reference(given):
            return follow(link, place)
        if name == "function":
            raise place.error(f'expected "module:function", got {shown(given)}')
        if name == "distribution" and not isinstance(given, list):
            return distribution(given, place)
        return array(given, place)

    def _sum(self, given: Any, place: Key) -> Sum:
        if isinstance(given, list) and given:
            parts = [self.model(item, place / i) for i, item in enumerate(given)]
        elif isinstance(given, dict) and given:
            parts = [_times(self.named(n, place / n), f, place / n) for n, f in given.items()]
        else:
            raise place.error(
                "expected factors by name, such as { rock = 0.03, grain = 1 }, or a list of "
                f"models, got {shown(given)}"
            )
        with place.blamed():
            return sum(map(Sum.of, parts), Sum())

    def _mean(self, given: Any, place: Key) -> Sum:
        if isinstance(given, list):
            # A list of numbers is more likely a profile without coordinates than their sum.
            means = [self._mean(item, place / i) for i, item in enumerate(given)]
            if sum(not mean.parts for mean in means) > 1:
                raise place.error(f"a list of numbers is no mean; give {_MEANS}")
            return sum(means, Sum())
        if (link := reference(given)) and link.kind == "function":
            value = follow(link, place)
        elif _is_data_array(given):
            value = data_array(given, place, self._domain)
        elif type(value := number(given, place)) not in (int, float):
            raise place.error(f"a mean is {_MEANS}; got {shown(given)}")
        with place.blamed():
            mean = Sum.of(value)
            mean._formula(self._domain, lambda _: 0)  # so that a refusal has this line
        return mean

    def _distinct(self, term: Term, place: Key) -> Term:
        """Whoever writes a term twice may well expect two fields."""
        if not term.noise and term in self._terms:
            raise place.error(
                f"this equals {self._terms[term].path}, so the two would be one field. If that is "
                "meant, write it once under [terms] and use its name; for independent copies, give "
                'each its own name of a noise, as in noise = "a"'
            )
        with place.blamed(["noise"]):
            check_noises([*self._terms, term])
        self._terms[term] = place
        return term


def _is_data_array(given: Any) -> bool:
    return isinstance(given, dict) and bool({"dims", "coords", "data"} & {*map(spelling, given)})


def _times(model: Expression, given: Any, place: Key) -> Sum:
    if type(factor := number(given, place)) not in (int, float):
        raise place.error(f"a factor is a number, got {shown(given)}")
    with place.blamed():
        return model * factor
