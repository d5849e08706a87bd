"""A methods paragraph with its citations, as Markdown, LaTeX and BibTeX."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxstress.report.references import REFERENCES
from jaxstress.report.tables import latex_text
from jaxstress.terminal import as_text


class Sentence(NamedTuple):
    """Plain text without its full stop, and the keys of the `REFERENCES` that it ends with."""

    text: str
    cites: Sequence[str] = ()


@dataclass(frozen=True)
class Methods:
    """A paragraph that says what was done."""

    sentences: Sequence[Sentence]

    def files(self, pdf: bool) -> dict[str, bytes]:
        texts = {"methods.md": self.markdown(), "methods.tex": self.latex()}
        return {n: text.encode() for n, text in (texts | {"references.bib": self.bibtex()}).items()}

    @property
    def cited(self) -> list[str]:
        keys = {key for each in self.sentences for key in each.cites}
        return sorted(keys, key=lambda key: REFERENCES[key])

    @property
    def paragraph(self) -> str:
        """The paragraph in plain text, with authors and years."""
        return " ".join(
            f"{text} ({'; '.join(REFERENCES[key].short for key in cites)})."
            if cites
            else f"{text}."
            for text, cites in self.sentences
        )

    @property
    def bibliography(self) -> list[str]:
        works = (REFERENCES[key] for key in self.cited)
        return [
            f"{each.authors.replace(', others', ' et al.')} ({each.year}). {each.title}. "
            f"{each.where}."
            for each in works
        ]

    def markdown(self) -> str:
        works = "".join(f"- {_markdown_text(each)}\n" for each in self.bibliography)
        return f"## Methods\n\n{_markdown_text(self.paragraph)}\n\n## References\n\n{works}"

    def latex(self) -> str:
        return "".join(
            latex_text(text) + (f"~\\cite{{{','.join(cites)}}}" if cites else "") + ".\n"
            for text, cites in self.sentences
        )

    def bibtex(self) -> str:
        return "\n".join(map(_entry, self.cited))


def join_names(names: Iterable[object]) -> str:
    """The names as in "a, b and c"."""
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def _markdown_text(text: str) -> str:
    """Text that Markdown prints as it is. An underscore within a word needs no escape."""
    return re.sub(r"[\\`*\[\]<>&$~|@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", as_text(text))


def _entry(key: str) -> str:
    work = REFERENCES[key]
    names = (name if name == "others" else f"{{{name}}}" for name in work.authors.split(", "))
    fields = {
        "author": " and ".join(names),
        "title": f"{{{latex_text(work.title)}}}",
        "howpublished": latex_text(work.where),
        "year": work.year,
    }
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@misc{{{key},\n{lines}}}\n"
