"""Numbering the groups that columns make."""

import pandas as pd
import pytest

from lexis.core.groups import number_groups

LETTERS = ["b", None, "a", "b", "b"]


@pytest.mark.parametrize(
    ("columns", "sort", "group", "first"),
    [
        ([], True, [0, 0, 0, 0, 0], [0]),
        ([LETTERS], True, [1, 2, 0, 1, 1], [2, 0, 1]),
        ([LETTERS], False, [0, 1, 2, 0, 0], [0, 1, 2]),
        ([pd.Categorical(LETTERS, ["z", "b", "a"])], True, [0, 2, 1, 0, 0], [0, 2, 1]),
        ([LETTERS, [None, 1, 1, 2, 2]], True, [2, 3, 0, 1, 1], [2, 3, 0, 1]),
    ],
)
def test_groups_are_the_combinations_that_occur(columns, sort, group, first):
    assert [found.tolist() for found in number_groups(columns, 5, sort)] == [group, first]


def test_no_rows_make_no_groups():
    assert [len(found) for found in number_groups([[], []], 0)] == [0, 0]
