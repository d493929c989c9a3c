"""Equations as SVG, which looks alike in each browser and needs no script, font or network."""

import html
import xml.etree.ElementTree as ET

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

SIZE = 18  # pixels, beside text of 16
ziamath.config.precision = 2
ziamath.config.svg2 = False  # its symbols' names would recur on a page


def write(translator: HTML5Translator, node: nodes.Element) -> None:
    is_block, source = isinstance(node, nodes.math_block), node.astext()
    tex = source if is_block else source.replace("\\int ", "{\\int} ")  # or it outgrows its line
    equation = ziamath.Latex(tex, SIZE, color="currentColor", inline=not is_block)
    if "\\" in "".join(equation.mathml.itertext()):
        logging.getLogger(__name__).warning("unknown command in %s", source, location=node)
    picture = ET.tostring(equation.svgxml(), encoding="unicode")
    label = f'role="img" aria-label="{html.escape(source)}"'
    if is_block:
        translator.body.append(f'<div class="equation" {label}>{picture}</div>')
    else:
        depth = equation.getyofst() - 1  # with the margin
        style = f'style="vertical-align: {depth:.1f}px"'
        symbols = f'<span class="symbols" {label} {style}>{picture}</span>'
        translator.body.append(f'<span class="unbroken">{symbols}{node.get("mark", "")}</span>')
    raise nodes.SkipNode


def take_in_punctuation(app: Sphinx, page: nodes.document, name: str) -> None:
    """A browser would break the line between a picture and its comma."""
    for node in list(page.findall(nodes.math)):
        after = node.next_node(descend=False, siblings=True)
        if isinstance(after, nodes.Text) and after.startswith(tuple(".,:;)")):
            node["mark"] = after[0]
            node.parent.replace(after, nodes.Text(after[1:]))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-resolved", take_in_punctuation)
    app.add_html_math_renderer("svg", (write, None), (write, None))
    return {"parallel_read_safe": True}
