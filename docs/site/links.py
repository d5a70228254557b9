"""Links that are written for files lead somewhere on the site too, and all are checked there."""

import html
import os
import re
from collections.abc import Iterator
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from sphinx.application import Sphinx
from sphinx.util import logging

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
#: Code comes first, so that what looks like a link inside it is passed over.
_LINK = re.compile(
    r"^```.*?^```|`[^`]+`|\]\((?P<path>[^)\s#:]+)(?P<anchor>#[^)\s]*)?\)", re.M | re.S
)
_LEXERS = {".py": "python", ".toml": "toml", ".yaml": "yaml", "Dockerfile": "docker"}


def _read(listed: set[Path], app: Sphinx, name: str, source: list[str]) -> None:
    """The README is the home page. A file or folder outside docs/ gets a page that lists it."""

    def moved(folder: Path, link: re.Match[str]) -> str:
        if not link["path"]:
            return link[0]
        path, anchor = (folder / link["path"]).resolve(), link["anchor"] or ""
        if path == README:
            path = DOCS / "index.md"
        elif path.exists() and not path.is_relative_to(DOCS):
            listed.add(path)
            return f"](source:{path.relative_to(ROOT).as_posix()})"
        return f"]({Path(os.path.relpath(path, DOCS)).as_posix()}{anchor})"

    source[0] = _LINK.sub(partial(moved, DOCS), source[0])
    if name == "index":
        source[0] = _LINK.sub(partial(moved, ROOT), README.read_text("utf-8")) + "\n" + source[0]


def _listings(listed: set[Path], app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    for path in sorted(listed):
        name = path.relative_to(ROOT).as_posix()
        body = f"<h1>{html.escape(name)}</h1>"
        for file in filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path]):
            lexer = _LEXERS.get(file.suffix or file.name, "text")
            body += f"<h2>{html.escape(file.name)}</h2>" * path.is_dir()
            body += app.builder.highlighter.highlight_block(file.read_text("utf-8"), lexer)
        yield f"source/{name}", {"title": html.escape(name), "body": body}, "page.html"


class _Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors = {""}
        #: With the tag of each.
        self.targets: set[tuple[str, str]] = set()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if name == "id":
                self.anchors.add(value or "")
            elif name in ("href", "src"):
                self.targets.add((tag, value or ""))


def faults(site: Path) -> Iterator[str]:
    """Broken links and anchors, and whatever a page would load from the network."""
    pages = {path: _Page(path) for path in sorted(site.resolve().rglob("*.html"))}
    for path, page in pages.items():
        for tag, target in sorted(page.targets):
            url = urlsplit(target)
            if url.scheme or url.netloc:
                if tag != "a":
                    yield f"{path.name} loads {target} from the network"
                continue
            goal = Path(os.path.normpath(path.parent / unquote(url.path or path.name)))
            if not (goal.is_relative_to(site.resolve()) and goal.is_file()):
                yield f"{path.name} links to {target}, which is not on the site"
            elif goal in pages and unquote(url.fragment) not in pages[goal].anchors:
                yield f"{path.name} links to {target}, and that page has no such anchor"


def _check(app: Sphinx, error: Exception | None) -> None:
    for fault in () if error else faults(Path(app.outdir)):
        logging.getLogger(__name__).warning(fault)


def setup(app: Sphinx) -> None:
    listed: set[Path] = set()
    schemes = dict.fromkeys(["http", "https", "mailto"])
    app.config.myst_url_schemes = schemes | {"source": "source/{{path}}.html"}
    app.connect("source-read", partial(_read, listed))
    app.connect("html-collect-pages", partial(_listings, listed))
    app.connect("build-finished", _check)
