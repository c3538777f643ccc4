"""A Griffe extension for docstring entries that name several parameters, such as `mean, cov`.

Griffe repeats such an entry for each name, and gives them all the type and the default of the first.
"""

from itertools import groupby
from typing import Any

import griffe


class SharedEntries(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None or "Parameters\n" not in obj.docstring.value:
            return
        for section in obj.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, lambda entry: entry.description)
                section.value = [_joined(list(entries)) for _, entries in groups]


def _joined(entries: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    if len(entries) == 1:
        return entries[0]
    return griffe.DocstringParameter(", ".join(entry.name for entry in entries), description=entries[0].description)
