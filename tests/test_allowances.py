"""The table of allowances keeps in step with the code. `make allowances` does the slow part."""

import pytest
from allowances import ALLOWANCES, ROOT, place_of


@pytest.mark.parametrize("allowance", ALLOWANCES, ids=lambda entry: entry.name)
def test_each_text_is_found_once_and_its_test_exists(allowance):
    for edit in allowance.edits:
        place_of(edit, ROOT)
    file, test = allowance.test.split("::")
    assert f"def {test.partition('[')[0]}(" in (ROOT / "tests" / file).read_text("utf-8")
