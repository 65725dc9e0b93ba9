"""Text, such as a method's name, written so that a table's format takes it for text."""

import re

_LATEX = {
    **{character: "\\" + character for character in "_&%#${}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}
# An underscore between letters or digits is no markup, so madmm_plain stays readable.
_MARKDOWN = re.compile(r"[\\|*`\[\]<>&~$]|(?<![^\W_])_|_(?![^\W_])")


def single_line(text: str) -> str:
    return " ".join(text.split())


def markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", single_line(text))


def latex(text: str) -> str:
    escaped = single_line(text).translate(str.maketrans(_LATEX))
    escaped = re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would be set as a dash.
    # The command that ends the row above would take these for its own arguments.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def spreadsheet(text: str) -> str:
    """With a leading apostrophe if a spreadsheet would otherwise read a formula."""
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if is_formula else text
