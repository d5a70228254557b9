"""The site's own extensions, on a small site. `make docs` builds the real one."""

import io

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

from docs.site.links import DOCS, faults

pytestmark = pytest.mark.filterwarnings("ignore:.*myst_parser.*deprecated")

PAGE = r"""
# Page

Err_s = |f̃_t|^(1/(1+s)), 2^−64, day_first, `x_i^2` and
$\big(\frac{a}{b}\big)$ for $5 or $6.

[limits](../README.md#limits), [script](../examples/rain.py), [folder](../deploy), `a[0](../deploy)`
"""


def build(folder, **pages):
    """Returns the warnings."""
    for name, text in ({"index": "```{toctree}\npage\n```"} | pages).items():
        (folder / f"{name}.md").write_text(text, "utf-8")
    warnings = io.StringIO()
    with docutils_namespace():
        places = folder, DOCS / "site", folder / "html", folder / "cache"
        Sphinx(*places, "html", status=None, warning=warnings).build()
    return warnings.getvalue()


def test_formulas_are_set_and_links_to_files_lead_to_pages(tmp_path):
    build(tmp_path, page=PAGE)
    page = (tmp_path / "html/page.html").read_text("utf-8")
    assert "Err<sub>s</sub> = |f̃<sub>t</sub>|<sup>1/(1+s)</sup>, 2<sup>−64</sup>, day_first" in page
    assert all(text in page for text in ("x_i^2", "<mfrac>", "for $5 or $6", "a[0](../deploy)"))
    for target in ("index.html#limits", "source/examples/rain.py.html", "source/deploy.html"):
        assert f'href="{target}"' in page
    assert "compose.yaml" in (tmp_path / "html/source/deploy.html").read_text("utf-8")


def test_what_is_wrong_draws_a_warning_which_fails_the_build(tmp_path):
    page = '# Page\n\n$\\nosuch$ [a](../nowhere.py) <a href="gone.html">b</a>'
    warnings = build(tmp_path, page=page, stray="# Stray")
    for cause in ("nosuch", "nowhere.py", "gone.html", "stray.md", "dfield.Nugget is on no page"):
        assert cause in warnings


@pytest.mark.parametrize(
    ("element", "fault"),
    [
        ('<a href="b.html#here"></a><a href="#"></a><a href="http://127.0.0.1/"></a>', None),
        ('<a href="b.html#there"></a>', "no such anchor"),
        ('<a href="#here"></a>', "no such anchor"),
        ('<img src="b.png">', "not on the site"),
        ('<a href="../outside.html"></a>', "not on the site"),
        ('<script src="//127.0.0.1/a.js"></script>', "from the network"),
    ],
)
def test_the_check_of_links(element, fault, tmp_path):
    (site := tmp_path / "site").mkdir()
    (tmp_path / "outside.html").touch()
    (site / "a.html").write_text(element)
    (site / "b.html").write_text('<p id="here">')
    assert [fault in text for text in faults(site)] == [True] * bool(fault)
