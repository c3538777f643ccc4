"""A verdict as Markdown, for a pull request or a chat."""

import re

from knt_dask.reports.sheet import Sheet
from knt_dask.validation.finding import Finding
from knt_dask.wording import printable, shortened

START = "### knt: "
# These keep the whole within the 65,536 characters of a comment on GitHub.
_MOST_ITEMS, _QUOTED_ROWS, _LONGEST_QUOTE, _LONGEST_TEXT = 10, 3, 200, 1500
# A word, a number or a plain span of code, with the punctuation around it. A point stands only before a digit.
_PLAIN = re.compile(r"""[("]*(-?[^\W_]+([-,']+[^\W_]+|\.\d[\de]*)*%?|`[^`]+`|=)[)"]*[.,;:]?""")
# Each runs on to a space, since the fences of two spans of code that touch would merge, and let the text out.
_WORDS = re.compile(r"\(--[^()`]*\)\S*|\S+")


def render(sheet: Sheet) -> str:
    lines = [f"{START}{sheet.verdict}, {_code(sheet.source)}", "", _text(sheet.reason)]
    sections = {
        "Damage": [_finding(one) for one in sheet.findings if one.damage],
        "Groups that failed": [
            f"- {_code(one.name)}: {_text(one.message)}"
            for one in sheet.cases
            if one.family == "groups" and one.status == "failed"
        ],
        "Other findings": [_finding(one) for one in sheet.findings if not one.damage],
        "Notices": [f"- {_text(notice)}" for notice in sheet.notices],
    }
    for title, items in sections.items():
        if items:
            more = ["- There are more, which the JSON report lists."] if len(items) > _MOST_ITEMS else []
            lines += ["", f"**{title}**", "", *items[:_MOST_ITEMS], *more]
    return "\n".join([*lines, "", _text(sheet.origin), ""])


def _finding(finding: Finding) -> str:
    allowed = " This is within the share that is allowed." if finding.allowed else ""
    quotes = (f"  - {_code(name)}: {_code(quoted)}" for name, quoted in finding._quotes(_QUOTED_ROWS))
    return "\n".join([f"- {_text(finding._above_quotes)}{allowed}", *quotes])


def _text(text: str) -> str:
    """Sentences hold users' names and ids. Escapes do not stop links and mentions, so an odd word becomes code."""
    safe = printable(shortened(text, _LONGEST_TEXT)).strip()
    return _WORDS.sub(lambda word: word[0] if _PLAIN.fullmatch(word[0]) else _code_in_sentence(word[0]), safe)


def _code_in_sentence(word: str) -> str:
    inner = word.rstrip(".,;:") or word
    return _code(inner) + word[len(inner) :]


def _code(text: str) -> str:
    text = printable(shortened(text, _LONGEST_QUOTE))
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    padding = " " if "`" in text or not text else ""
    return f"{fence}{padding}{text}{padding}{fence}"
