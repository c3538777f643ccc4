"""JUnit and Markdown, read back by public parsers."""

import html
import re
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from junitparser import JUnitXml
from markdown_it import MarkdownIt

import knt_dask as knt
from knt_dask.reports import junit, markdown, render
from knt_dask.reports.sheet import Sheet
from knt_dask.wording import printable
from tests.validation.helpers import gaussian, skewed

GITHUB = MarkdownIt("gfm-like")
ODD = [
    "@team",
    "#12",
    "[a](http://x.example)",
    "www.x.example",
    "<b>",
    "*a*",
    "`",
    "``",
    "\\",
    "\n# a",
    "]]>",
    "\0",
    "_a_",
]


@cache
def trusted():
    return knt.Baseline.fit(gaussian(1000, 8, 1))


def holed():
    rows = gaussian(400, 8)
    rows[17] = 0
    return rows


@cache
def quoted():
    frame = pd.DataFrame({"vector": list(holed()), "key": np.arange(400), "text": "hello"})
    return knt.validate(frame, baseline=trusted(), id="key", show="text")


def outcomes(report, path):
    report.to_junit(path / "knt.xml")
    [suite] = JUnitXml.fromfile(str(path / "knt.xml"))
    found = {case.name: "".join(type(one).__name__ for one in case.result) for case in suite}
    assert (suite.tests, suite.failures) == (len(found), list(found.values()).count("Failure"))
    assert bool(suite.failures) != report.passed
    return found


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({}, "Failure"),
        ({"fail_on": "zero_rows"}, "Failure"),
        ({"tolerance": 1}, "Skipped"),
        ({"allow": {"zero_rows": 0.01}}, "Skipped"),
    ],
)
def test_each_check_is_a_case_that_fails_only_if_it_fails_the_gate(options, outcome, tmp_path):
    found = outcomes(knt.validate(holed(), baseline=trusted(), alpha=1e-3, **options), tmp_path)
    assert found.keys() == {"drift", *(check.kind for check in trusted()._reference.checks)}
    assert {name: one for name, one in found.items() if one} == {"zero_rows": outcome}


def test_groups_findings_of_shape_and_doubts_are_cases_too(tmp_path):
    labels = np.repeat(["good", "bad", "few"], [300, 300, 3])
    found = outcomes(knt.validate(np.vstack([gaussian(300, 3), skewed(303, 3)]), by=labels, alpha=0.005), tmp_path)
    assert [found[name] for name in ("good", "bad", "few")] == ["", "Failure", "Skipped"]
    found = outcomes(knt.validate(skewed(500, 3), fail_on=["skew", "sparse"]), tmp_path)
    assert [found[name] for name in ("normality", "skew", "sparse")] == ["Skipped", "Failure", ""]
    found = outcomes(knt.validate(gaussian(2, 8), baseline=trusted(), fail_on="inconclusive"), tmp_path)
    assert [found[name] for name in ("drift", "conclusive")] == ["Skipped", "Failure"]


def test_the_summary_has_the_verdict_the_finding_and_its_row(tmp_path):
    quoted().to_markdown(tmp_path / "knt.md")
    page = GITHUB.render((tmp_path / "knt.md").read_text(encoding="utf-8"))
    assert "<h3>knt: Failed, <code>" in page and "<li>1 row (0.25%) has only zeros: row 17." in page
    assert "<li><code>17</code>: <code>hello</code></li>" in page


def assert_only_text(sheet):
    page = GITHUB.render(markdown.render(sheet))
    assert set(re.findall(r"<(\w+)", page)) <= {"h3", "p", "strong", "ul", "li", "code"} and page.count("<h3") == 1
    assert not re.search("[@#]", re.sub(r"<code>.*?</code>", "", page))
    return page


def test_no_marks_side_by_side_open_a_span_of_code_or_change_the_words():
    for parts in product(["(--a)", "(--a b)", "`", "`a`", "@a", "[a](b)", "\\", ",", '"', " ", "a"], repeat=3):
        sentence = f"No {''.join(parts)} here"
        page = assert_only_text(Sheet.of_error("rows", sentence))
        assert sentence.replace("`", "") in html.unescape(re.sub("</?code>|`", "", page))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([*ODD, " ", "word", "(--", ")", '"', "."]) | st.text(max_size=3), min_size=1, max_size=6)
)
def test_users_text_stays_text(parts):
    text = "".join(parts)
    finding = replace(
        quoted().damage[0], message=f'It is "{text}".', ids=(text,), shown=({"text": text},), _ids_at=None
    )
    report = replace(
        quoted(), source_name=text, notices=(f"See {text}",), audit=replace(quoted().audit, findings=(finding,))
    )
    for sheet in (Sheet.of(report), Sheet.of_error("rows", f"No {text}")):
        assert_only_text(sheet)
    [suite] = JUnitXml.fromstring(junit.render(Sheet.of(report)).encode())
    assert suite.name == printable(text)


def test_the_page_says_when_and_from_what_it_was_made_and_has_no_empty_tile(tmp_path):
    trusted().save(tmp_path / "trusted.knt")
    for rows, tiles in ((holed(), ["Rows", "MMD", "p-value"]), (holed()[:3], ["Rows", "p-value"])):
        before = datetime.now(UTC).replace(second=0, microsecond=0)
        page = render(knt.validate(rows, baseline=tmp_path / "trusted.knt"))
        [(day, time, rest)] = re.findall(r"Made on (\S+) at (\S+) UTC (.*)</footer>", page)
        assert before <= datetime.fromisoformat(f"{day}T{time}Z") <= datetime.now(UTC)
        assert rest == f"by knt_dask {knt.__version__}, against the baseline {tmp_path / 'trusted.knt'}."
        assert re.findall("<dt>(.*?)</dt>", page.partition("</header>")[0]) == tiles
