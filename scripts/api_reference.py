"""Writes docs/reference/api.md from the package's signatures and docstrings."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mvpe_fd

PAGE = Path(__file__).parent.parent / "docs/reference/api.md"
HEAD = """# The Python API

<!-- Written by scripts/api_reference.py. Change the docstrings, and run that. -->

These are all the public names. [The tutorial](../tutorials/python.md) shows them in use. The
classes for a case's tables have [its keys](keys.md), with `lambda_` for `lambda`. The examples
follow `import mvpe_fd as mv`."""
# The members that programs may use. All others are internal, whatever their names.
MEMBERS = {
    "BoundaryCondition": "virtual_work support_directions drains excludes contradicts",
    "Fields": "replace dimension weight deformation_gradient volume_ratio rotation G b I1 I2 Je "
    "initial_grad grad strain_rate spin stress along growth permeability darcy_flux",
    "Hyperelastic": "stress",
    "PrescribedDisplacement": "displacement",
    "Problem": "replace tables",
    "Rates": "slow_dt before fast slow",
    "Results": "arrays",
    "Simulation": "solve history",
    "SolidLaw": "energy stress strain_source update moduli relaxing_moduli requirements",
    "State": "evaluate sample arrays",
    "Term": "fields initial stress softening energy residual updates values",
}
MADE_BY_THE_SOLVER = ("Fields", "Rates", "State")


def page() -> str:
    blocks = [HEAD]
    for module in (mvpe_fd, mvpe_fd.laws, mvpe_fd.theory):
        blocks.append(f"## {module.__name__}")
        for name in sorted(module.__all__):
            if not inspect.ismodule(item := getattr(module, name)):
                call = "" if name in MADE_BY_THE_SOLVER else f"`{name}{arguments(item)}`"
                blocks += [f"### {name}", call, markdown(item)]
                if name in MEMBERS:
                    blocks += ["Members:", "\n".join(members(item))]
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
    for name in MEMBERS[kind.__name__].split():
        member = vars(kind)[name]
        call = arguments(member) if inspect.isfunction(member) else ""
        text = " ".join((member.__doc__ or "").split())
        yield f"- `{name}{call}`{text and ': '}{text}"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
