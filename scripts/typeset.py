"""A MkDocs hook that typesets the ```math blocks, which git hosts do by themselves.

It writes MathML, so that the site needs no script from elsewhere and can be read offline.
"""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_context: Any) -> str:
    def typeset(block: re.Match[str]) -> str:
        return f'<div style="margin: 0 0 1em">{convert(block[1], display="block")}</div>'

    return re.sub(r"^```math\n(.*?)\n```", typeset, markdown, flags=re.M | re.S)
