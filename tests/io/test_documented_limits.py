import re
from pathlib import Path

from knt_dask import limits


def test_the_page_states_the_limits_in_force():
    page = Path(__file__).parents[2] / "docs/reference/inputs.md"
    table = page.read_text(encoding="utf-8").partition("## Limits")[2]
    assert [int(number.replace(",", "")) for number in re.findall(r"\d+(?:,\d{3})*", table)] == [
        *(limits.FEWEST_ROWS, limits.MOST_COLUMNS, limits.MOST_WIDE_ROWS, limits.MOST_WIDE_CELLS),
        *(limits.MOST_EXACT_ROWS, limits.MOST_REDRAWN_ROWS),
        *(limits.FEWEST_LANDMARKS, limits.MOST_LANDMARKS, limits.FEWEST_NYSTROM_ROWS, limits.MOST_RESAMPLES),
    ]
