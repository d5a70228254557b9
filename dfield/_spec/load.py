"""A whole spec as a Simulation."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dfield._geometry.domains import Domain
from dfield._graph.job import FIELD, REALIZATION
from dfield._model.model import Model
from dfield._simulation import Simulation, simulate
from dfield._spec import domain_tables
from dfield._spec.catalogue import FAMILIES
from dfield._spec.given import given_options
from dfield._spec.keys import Entries, Key, spelling
from dfield._spec.models import whole_model
from dfield._spec.parts import part
from dfield._spec.scalars import whole
from dfield._spec.template_tables import template
from dfield._spec.text import parse, read_text

_OPTIONS = ("seed", "realizations", "dtype", "chunks", "halo")
_DOMAINS = ("grid", "points", "template")
_KEYS = (*FAMILIES, *_DOMAINS, "crs", "coords", "given", *_OPTIONS)
_WHOLE = ("terms", "variables")
_LONE = ("kernel", "measure")
#: Parameters that share their name with a key at the top.
_NESTED = {
    ("kernel", "kernel"),
    ("measure", "measure"),
    ("kernel", "grid"),
    ("kernel", "template"),
    ("measure", "template"),
}


def load_spec(path: str | os.PathLike[str]) -> Simulation:
    """The Simulation that a TOML file describes.

    A spec that names a function or class as "module:name" imports that module, from its own folder
    if it is there. Read a spec from a stranger as you would a script.

    Parameters
    ----------
    path : path
        The spec. `dfield new` prints one to start from.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("field.toml").write_text('''
    ... kernel = { type = "gaussian", sigma = 8 }
    ... measure = { type = "gamma", shape = 0.5 }
    ... grid.x = { start = 0, step = 1, size = 1000 }
    ... ''')
    >>> load_spec("field.toml").measure
    Gamma(shape=0.5, rate=1.0)
    """
    file = Path(path).expanduser()
    if file.is_dir():
        raise ValueError(f"{file} is a folder, not a spec; for a store's spec, run `dfield spec`")
    text = read_text(file)
    return simulation(parse(text, file), Key(str(file), text, file.absolute().parent))


def simulation(
    table: dict[str, Any],
    place: Key,
    domain: Domain | None = None,
    conditions: Callable[[Domain], dict[str, Any]] = lambda _: {},
) -> Simulation:
    """The Simulation in a spec's table, with `domain` and `conditions` if it lacks those."""
    _refuse_strays(table, place)
    is_whole = any(spelling(key) in _WHOLE for key in table)
    entries = place.entries(table, (*_KEYS, *_WHOLE), ["variables"] if is_whole else _LONE)
    if is_whole and (lone := entries.keys() & {*_LONE}):
        raise entries[min(lone)][1].error(
            "in a spec with [variables], this belongs in a term, such as [terms.rock]"
        )
    domain = domain or _domain(entries, place)
    options = {name: _option(name, *entries[name]) for name in _OPTIONS if name in entries}
    parts = {name: part(name, *entries[name], domain) for name in FAMILIES if name in entries}
    if is_whole:
        variables, attrs = whole_model(entries, domain)
    else:
        with place.blamed(table):
            if "given" not in entries:
                return Simulation(domain=domain, **parts, **options)
            variables, attrs = {FIELD: Model(parts.pop("kernel"), parts.pop("measure"))}, {}
    if "given" in entries:
        options |= given_options(*entries["given"], variables, domain)
    options |= conditions(domain)
    with place.blamed(table):
        return simulate(variables, domain, attrs=attrs, **parts, **options)


def _refuse_strays(table: dict[str, Any], place: Key) -> None:
    """In TOML, a line added at the end of a file joins the last [section]."""
    for section, content in table.items():
        if spelling(section) == "sweeps":
            raise (place / section).error("this belongs in [given], with the observations")
        if spelling(section) in (*FAMILIES, "grid", "template") and isinstance(content, dict):
            for key, value in content.items():
                axis = isinstance(value, dict) and "size" in map(spelling, value)
                nested = (spelling(section), spelling(key)) in _NESTED
                if spelling(key) in _KEYS and not axis and not nested:
                    raise _stray(key, place / section)
        elif spelling(section) == "given" and isinstance(content, dict):
            for key in content:
                if spelling(key) in _OPTIONS and not isinstance(content[key], dict):
                    raise _stray(key, place / section)
        elif spelling(section) in _WHOLE and isinstance(content, dict):
            for name, model in content.items():
                for key in model if isinstance(model, dict) else ():
                    if spelling(key) in ("method", "crs", "given", *_DOMAINS, *_OPTIONS):
                        raise _stray(key, place / section / name)


def _stray(key: str, section: Key) -> ValueError:
    return (section / key).error(
        f"{key!r} has ended up inside [{section.path}]; move it above the first section"
    )


def _domain(entries: Entries, place: Key) -> Domain:
    if len(entries.keys() & {*_DOMAINS}) != 1:
        raise place.error(
            "a spec needs either [grid] or [points] or [template]; `dfield new` prints an example"
        )
    if "template" in entries:
        return template(entries)
    if "points" in entries:
        if "crs" in entries:
            raise entries["crs"][1].error("only a grid or a [template] has a crs")
        if "coords" in entries:
            raise entries["coords"][1].error("only a grid or a [template] has further coords")
        return domain_tables.points(*entries["points"])
    grid = domain_tables.grid(*entries["grid"])
    if "crs" in entries:
        grid.crs = domain_tables.reference_system(*entries["crs"], grid.names)
    if "coords" in entries:
        sizes = dict(zip(grid.dims, grid.shape, strict=True))
        grid.coords = domain_tables.auxiliaries(*entries["coords"], sizes, {*sizes, *grid.crs})
    return grid


def _option(name: str, given: Any, place: Key) -> Any:
    if name == "realizations" and isinstance(given, dict):
        entries = place.entries(given, ["start", "stop", "step"], ["stop"])
        ends = {"start": 0, "step": 1} | {key: whole(*entry) for key, entry in entries.items()}
        if ends["step"] < 1:
            raise place.error(f"step must be at least 1, got {ends['step']}")
        return range(ends["start"], ends["stop"], ends["step"])
    if name in ("seed", "realizations"):
        return whole(given, place)
    if name == "chunks" and isinstance(given, dict):
        sizes = {key: whole(size, place / key) for key, size in given.items()}
        return {REALIZATION if k.lower() == "realisation" else k: n for k, n in sizes.items()}
    return given.strip().lower() if isinstance(given, str) else given
