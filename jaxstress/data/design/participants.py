"""`participants.csv`: a row for each person, with any columns."""

from collections.abc import Collection

from jaxstress.data.design.rows import Row, find_header, read_list, read_names, rows_below
from jaxstress.data.formats.files import Entry, naming
from jaxstress.data.formats.spellings import spelling_key
from jaxstress.errors import InputError, warn
from jaxstress.ledger import note_input

FILE = "participants.csv"

_SUBJECT = ("subject", "subject id", "participant", "participant id", "id")


def read(folder: Entry, subjects: Collection[str]) -> dict[str, Row]:
    """The row of each of these subjects who has one."""
    if not (file := folder.child(FILE)):
        return {}
    note_input(file.path)
    lines = read_list(file)
    if not (header := next(filter(None, (find_header(lines, [n]) for n in _SUBJECT)), None)):
        warn(f"{file.path}: has no column named subject, so it is ignored.")
        return {}
    subject = next(name for name in _SUBJECT if name in read_names(header))
    rows: dict[str, Row] = {}
    with naming(file.path):
        for row in rows_below(header, lines, (subject, "exclude")):
            if not row[subject]:
                raise InputError(f"{row.where}: has no subject. Fill it in, or remove the row.")
            if (first := rows.setdefault(spelling_key(row[subject]), row)) is not row:
                raise InputError(
                    f"{first.where} and {row.where} are both {row[subject]}. Give each person one "
                    "row. What differs between their recordings belongs in study.csv."
                )
    found = {name: rows[spelling_key(name)] for name in subjects if spelling_key(name) in rows}
    if absent := [name for name in subjects if name not in found]:
        warn(f"{file.path}: has no row for {', '.join(absent)}. Spell them as study.csv does.")
    return found
