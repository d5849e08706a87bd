"""Docstrings and tables as Markdown that MkDocs and a repository's page show alike."""

import re
from collections.abc import Iterable, Sequence
from textwrap import dedent

# A word and a colon, then an indented block: `Args:`, `Example:` or `Measures:`.
_SECTION = re.compile(r"^(\w+):\n(?= {4})((?:(?: {4}.*)?(?:\n|$))+)", re.M)


def escaped(text: str) -> str:
    """The text, in which only backticks are markup."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"([*[])", r"\\\1", each).replace("<", "&lt;") for each in parts[::2]]
    return "".join(parts)


def code(names: Iterable[object]) -> str:
    return ", ".join(f"`{each}`" for each in names)


def fenced(text: str, language: str = "python") -> str:
    return f"```{language}\n{text}\n```"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([str(cell).replace("|", r"\|") or "–" for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(each)} |" for each in cells)


def section(docstring: str, title: str) -> dict[str, str]:
    """The text of each name in one section. Several names may share a text."""
    entries = _entries(dict(_SECTION.findall(docstring)).get(title, ""))
    return {name: text for names, text in entries for name in names}


def prose(docstring: str, without: str = "") -> str:
    """A docstring with its sections as lists and code, but for the section named `without`."""
    first, *rest = _SECTION.split(docstring)
    blocks = [escaped(first)]
    for title, block, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        if title == "Example" and title != without:
            blocks.append(fenced(dedent(block).strip(), "pycon"))
        elif title == "Returns":
            blocks.append(f"**Returns:** {escaped(' '.join(block.split()))}")
        elif title != without:
            lines = (f"- {code(names)}: {text}" for names, text in _entries(block))
            blocks += [f"**{title}:**", "\n".join(lines)]
        blocks.append(escaped(after))
    return "\n\n".join(each.strip() for each in blocks if each.strip())


def _entries(block: str) -> list[tuple[list[str], str]]:
    entries = (" ".join(each.split()) for each in re.split(r"\n(?=\S)", dedent(block).strip()))
    pairs = (each.partition(": ") for each in entries if each)
    return [(names.split(", "), escaped(text)) for names, _, text in pairs]
