"""The reader that the examples share."""

import numpy as np
import pytest

from examples import tables

CLEAN = "day,B,rain\n1,3,0.5\n2,,1.25\n3,26,0\n4,76,2.5\n"
FORMS = {
    "clean": CLEAN,
    "newest first": "day,B,rain\n4,76,2.5\n3,26,0\n2,NA,1.25\n1,3,0.5\n",
    "named total": CLEAN + "Total,105,4.25\n",
    "bare total": CLEAN + "\n,105,4.25\n",
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "comments": CLEAN + "# From the school, 1978\n### Notes\n#5,1,0\n",
    "title": "Boys in bed, 1978\n\n" + CLEAN.replace("day,B", "Day, b"),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, encoding, tmp_path):
    (path := tmp_path / "flu.csv").write_bytes(FORMS[form].encode(encoding))
    expected = [[1, 3, 0.5], [2, np.nan, 1.25], [3, 26, 0], [4, 76, 2.5]]
    np.testing.assert_array_equal(tables.read(path, "day", ["B", "rain"]), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,cases\n1,3\n", r"no line names the columns \['day', 'B'\]"),
        ("day;B\n1;1,234\n", "line 2, '1,234' in the column 'B' is no number"),
        ("day,B\n1,1,234\n", "line 2 has 3 cells"),
        ("day,B\n1,3\n,4\n", "line 3, '' in the column 'day' is no time"),
        ("day,B\n1,3\n#DIV/0!,4\n", "line 3, '#DIV/0!' in the column 'day'"),
        ("day,B\n1,3\n#N/A,4\n", "line 3, '#N/A' in the column 'day' is no time"),
        ("day,B\n1,3\n#####,4\n", "line 3, '#####' in the column 'day'"),
        ("day,B\n01/02/1978,3\n", "line 2, '01/02/1978'.*such as 1981-10-02"),
    ],
)
def test_what_is_not_sure_is_refused_with_its_line(text, message, tmp_path):
    (path := tmp_path / "flu.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        tables.read(path, "day", ["B"])
