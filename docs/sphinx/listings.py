"""Shows a script wherever a line is nothing but a link to it. On GitHub the link stays a link."""

import ast
import re
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

LINK = re.compile(r"^\[(?P<caption>[^]]+)\]\((?P<path>[^)]+\.py)\)$", re.MULTILINE)


def expand(app: Sphinx, page: str, source: list[str]) -> None:
    def listing(link: re.Match[str]) -> str:
        script = Path(app.env.doc2path(page)).parent / link["path"]
        docstring = ast.parse(script.read_text("utf-8")).body[0]  # the page has said as much
        options = f":caption: {link['caption']}\n:lines: {docstring.end_lineno + 2}-"
        return f"```{{literalinclude}} {link['path']}\n{options}\n```"

    source[0] = LINK.sub(listing, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", expand)
    app.add_lexer("csv", TextLexer)
    return {"parallel_read_safe": True}
