"""Fills in the reference page from the code, so that no public name or option can be missing."""

import argparse
import inspect
import re
from collections.abc import Iterator

from sphinx.application import Sphinx

import madmm_fd
from madmm_fd import defaults
from madmm_fd.cli.arguments import new_parser


def _in_rst(text: str) -> str:
    return f"```{{eval-rst}}\n{text}\n```"


def _names() -> Iterator[str]:
    for name in madmm_fd.__all__:
        thing = getattr(madmm_fd, name)
        if thing is defaults:
            continue
        yield f"## {name}"
        if inspect.isclass(thing):
            yield _in_rst(f".. autoclass:: madmm_fd.{name}\n   :members:\n   :inherited-members:")
        elif inspect.ismodule(thing):
            yield _in_rst(f".. automodule:: madmm_fd.{name}\n   :members:")
        else:
            yield _in_rst(f".. autofunction:: madmm_fd.{name}")


def _options() -> Iterator[str]:
    """The docstring of `defaults` has a line for each option, and a paragraph for each group."""
    text = defaults.__doc__ or ""
    meanings = re.findall(r"^    (control_\w+)\s+(\S.*)", text, re.MULTILINE)
    rows = [
        f"| `{name}` | {meaning} | `{defaults.CONTROL.get(name)}` |" for name, meaning in meanings
    ]
    yield "## Options"
    yield "A default of `None` is off, or follows from the problem. [Options](options.md) has more."
    yield "\n".join(["| Option | Meaning | Default |", "|---|---|---|", *rows])
    for name, meaning in re.findall(r"^([A-Z_]+)\n    (.*)", text, re.MULTILINE):
        if (options := getattr(defaults, name)) is not defaults.CONTROL:
            rows = [f"| `{key}` | `{value}` |" for key, value in options.items()]
            yield f"### defaults.{name}\n\n{meaning}"
            yield "\n".join(["| Option | Value |", "|---|---|", *rows])


def _command() -> Iterator[str]:
    yield "## The command"
    parsers: list[argparse.ArgumentParser] = []
    for parser in [new_parser(parsers), *parsers]:
        yield f"### {parser.prog}\n\n```text\n{parser.format_help()}```"


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        source[0] = "\n\n".join([source[0], *_names(), *_options(), *_command()]) + "\n"


def _keep_formulas(app: Sphinx, *arguments: object) -> None:
    """A docstring's indented lines are laid out for a terminal, and must stay as they are."""
    lines = arguments[-1]
    assert isinstance(lines, list)
    text = re.sub(
        r"\n\n((?:    \S.*\n)(?:    .*\n)*)",
        lambda found: "\n\n.. code-block:: text\n\n" + found[1],
        "\n".join(lines) + "\n",
    )
    lines[:] = text.splitlines()


def _hide_signature(app: Sphinx, *arguments: object) -> tuple[str, None] | None:
    """Of a class with private arguments, which users get and do not make."""
    return ("", None) if re.search(r"[( ]_[a-z]", str(arguments[-2])) else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill)
    app.connect("autodoc-process-signature", _hide_signature)
    app.connect("autodoc-process-docstring", _keep_formulas, priority=100)
