"""Writes docs/reference/api.md from the package's signatures and docstrings."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import mvpe_fd

PAGE = Path(__file__).parent.parent / "docs/reference/api.md"
HEAD = """# The Python API

<!-- Written by scripts/api_reference.py. Change the docstrings, and run that. -->

These are all the public names. [The tutorial](../tutorials/python.md) shows them in use. The
classes for a case's tables have [its keys](keys.md), with `lambda_` for `lambda`. The examples
follow `import mvpe_fd as mv`."""


def page() -> str:
    blocks = [HEAD]
    for module in (mvpe_fd, mvpe_fd.laws, mvpe_fd.theory):
        blocks.append(f"## {module.__name__}")
        for name in sorted(module.__all__):
            if not inspect.ismodule(item := getattr(module, name)):
                blocks += [f"### {name}", f"`{name}{arguments(item)}`", markdown(item)]
                if inspect.isclass(item) and (listed := "\n".join(members(item))):
                    blocks += ["Members:", listed]
    return "\n\n".join(filter(None, blocks)) + "\n"


def markdown(item: Any) -> str:
    """A NumPy-style docstring, with its parameters as a list and its example as code."""
    summary, *sections = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(item) or "", flags=re.M)
    blocks = [summary.strip()]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text = re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.M)
        else:
            entries = re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n {4}.*)*)", text, re.M)
            text = "\n".join(
                f"- `{names}`{kind and f' ({kind})'}{words and ': '}{' '.join(words.split())}"
                for names, kind, words in entries
            )
        blocks.append(f"{title}:\n\n{text.strip()}")
    return "\n\n".join(blocks)


def arguments(item: Any) -> str:
    """Without the annotations, and with … for a default that is an object."""
    if inspect.isclass(item) and issubclass(item, Exception):
        return ""
    plain = []
    for parameter in inspect.signature(item).parameters.values():
        default = parameter.default
        if dataclasses.is_dataclass(default) or repr(default) == "<factory>":
            default = ...
        if parameter.name != "self":
            plain.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(plain)).replace("Ellipsis", "...")


def members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        is_method = inspect.isfunction(member)
        if name[0] != "_" and (is_method or isinstance(member, property | cached_property)):
            text = " ".join((member.__doc__ or "").split())
            yield f"- `{name}{arguments(member) if is_method else ''}`{text and ': '}{text}"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
