"""The sections `terms` and `variables` for a store's description of a whole model."""

from collections.abc import Collection, Iterator
from typing import Any

from dfield._spec.catalogue import catalogue

_Tables = dict[str, dict[str, Any]]


def model_tables(described: Any) -> tuple[_Tables, _Tables]:
    """Terms and variables. Every sum keeps its order, which decides the noise and the rounding."""
    try:
        writer = _Writer(described)
        variables = {
            name: writer.variable(entry["model"], entry["terms"])
            for name, entry in described.items()
        }
    except (LookupError, TypeError, ValueError, AttributeError, StopIteration, RecursionError):
        variables = {}
    if not variables:
        raise ValueError("the attribute 'model' is damaged, so the variables are unknown")
    return writer.terms, variables


class _Writer:
    def __init__(self, taken: Collection[str]) -> None:
        self.terms: _Tables = {}
        self._taken = taken
        self._numbers: Iterator[int] = iter(())

    def variable(self, described: dict[str, Any], numbers: list[int]) -> dict[str, Any]:
        self._numbers = iter(numbers)
        model = self._model(described)
        return {"model": model} if isinstance(model, str) else model

    def _model(self, described: dict[str, Any]) -> str | dict[str, Any]:
        """A term's name, or a table."""
        table = {key: value for key, value in described.items() if key != "factor"}
        kind = table["type"]
        if kind == "sum":
            return self._sum(table["parts"], table.get("constant"))
        if kind == "mean":
            return {"mean": table["values"]}
        if kind not in catalogue("transform"):
            return self._term(table)
        if "models" in table:
            return table | {"models": [self._model(model) for model in table["models"]]}
        return table | {"model": self._model(table["model"])}

    def _term(self, table: dict[str, Any]) -> str:
        name = f"term{next(self._numbers):d}"
        while name in self._taken:
            name += "_"
        if table["type"] == "model":
            noise = {"noise": table["noise"]} if "noise" in table else {}
            table = {"kernel": table["kernel"], "measure": table["measure"]} | noise
        elif table["type"] not in catalogue("term"):
            raise ValueError(table["type"])
        self.terms.setdefault(name, table)
        return name

    def _sum(self, parts: list[dict[str, Any]], constant: Any) -> dict[str, Any]:
        parts = list(parts)
        means: list[Any] = []
        while parts and parts[-1]["type"] == "mean" and "factor" not in parts[-1]:
            means.insert(0, parts.pop()["values"])
        if constant or not (parts or means):
            means.insert(0, constant or 0.0)
        mean = {"mean": means if means[1:] else means[0]} if means else {}
        pairs = [(self._model(part), part.get("factor", 1)) for part in parts]
        if not pairs:
            return mean
        if all(isinstance(model, str) for model, _ in pairs):
            return {"sum": dict(pairs)} | mean
        return {"sum": [m if f == 1 else {"model": m, "factor": f} for m, f in pairs]} | mean
