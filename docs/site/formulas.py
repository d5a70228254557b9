"""Formulas that need no script: TeX becomes MathML, and the ^ and _ of plain text are set."""

import re
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging

_LETTER = "[A-Za-zΑ-Ωα-ωℓ]"
#: An underscore lowers what follows only after a symbol, so that names such as day_first stay.
_AFTER_SYMBOL = rf"(?:(?<=\b{_LETTER})|(?<=\bErr|\blag)|(?<=[\u0303∫‖]))"
_SCRIPT = re.compile(
    rf"(?P<mark>(?<=\S)\^|{_AFTER_SYMBOL}_)"
    rf"(?:\((?P<group>(?:[^()]|\([^()]*\))+)\)|(?P<word>−?(?:\d+(?:\.\d+)?|{_LETTER}+|∞)))"
)
#: Chromium sizes a bracket that bears an exponent, as in \Big)^2, only inside a row of its own.
_SIZED = re.compile(r"<mo [^>]*minsize[^>]*>[^<]*</mo>")
_VERBATIM = (
    nodes.FixedTextElement,
    nodes.literal,
    nodes.math,
    addnodes.desc_signature,
)


def with_scripts(text: str) -> Iterator[nodes.Node]:
    end = 0
    for found in _SCRIPT.finditer(text):
        script = nodes.superscript if found["mark"] == "^" else nodes.subscript
        yield nodes.Text(text[end : found.start()])
        yield script("", found["group"] or found["word"])
        end = found.end()
    yield nodes.Text(text[end:])


def _is_verbatim(node: nodes.Node | None) -> bool:
    return node is not None and (isinstance(node, _VERBATIM) or _is_verbatim(node.parent))


def _set_scripts(app: Sphinx, page: nodes.document, name: str) -> None:
    for text in list(page.findall(nodes.Text)):
        if _SCRIPT.search(text.astext()) and not _is_verbatim(text):
            text.parent.replace(text, list(with_scripts(text.astext())))


def _write_mathml(writer: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    converter = LatexToMathML(fancy_error=False)
    try:
        mathml = converter.convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        logging.getLogger(__name__).warning("in %r: %s", node.astext(), error, location=node)
    else:
        mathml = _SIZED.sub(r"<mrow>\g<0></mrow>", mathml)
        writer.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("doctree-resolved", _set_scripts)
