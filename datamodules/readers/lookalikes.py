"""Columns that look as if they matter, but are not read. Only their owner knows whether they do."""

import re

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.table import Table, as_text
from nsplightning.datamodules.readers.times.headers import words_of

SEQUENCE_WORDS = (
    "account|cascade|case|catalog|catalogue|ensemble|forecast|replicate|replication|sim|simulation|"
    "client|conversation|customer|device|entity|episode|host|machine|neuron|participant|"
    "patient|pattern|person|realization|run|sensor|seq|sequence|series|session|subject|thread|trace|trial|"
    "user|visitor"
)
NAMES = {
    "sequence": rf"(?:{SEQUENCE_WORDS}) ?(?:id|idx|index|key|name|no|nr|number|concept name)?|id",
    "type": (
        r"(?:(?:event|primary|incident|crime|offense|call|complaint|ticket|action|activity|alarm|error) ?)?"
        r"(?:type|category|kind|class|label|mark|action|activity)s?(?: id| name| code)?|"
        r"(?:spike )?(?:cluster|unit)s?(?: id)?|event(?: ?name| ?code| ?id)?|concept name|type event"
    ),
}
IN_SPACE = {"sequence": "(?:image|plot|replicate|slide) ?(?:id)?", "type": "species|taxon|cell ?type"}
EFFECTS = {"sequence": "all rows form one sequence", "type": "all events have one type"}


def note_lookalikes(table: Table, role: str, used: list[str]) -> None:
    """Warn of columns that could fill a role, "sequence" or "type", which no column has."""
    found = []
    for header, cells in table.cells.items():
        names = NAMES[role] + (f"|{IN_SPACE[role]}" if table.reserved else "")
        if header not in used and re.fullmatch(names, " ".join(words_of(str(header)))):
            text = as_text(cells)
            filled = text[text != ""]
            most = limits.MAX_TYPES if role == "type" else limits.MAX_SEQUENCES
            if 1 < filled.nunique() <= min(most, 2 * len(filled) / 3):
                found.append(header)
    if found:
        table.note(
            f"column {' or '.join(map(repr, found))} looks like it names {role}s, but {EFFECTS[role]}. "
            f"Settle it with --data.{role}_column={found[0]!r} or --data.{role}_column=none."
        )
