import datetime as dt

import pytest

from tvmodel.dsl.levels import natural_order


@pytest.mark.parametrize(
    "ordered",
    [
        [-1, 2.5, 10],
        [False, True],
        ["Mon", "tuesday", "Thurs", "SUN"],
        ["Jan", "May", "Sept.", "December"],
        ["1) $0 - $100", "2) $100 - $200", "10) more"],
        ["<18", "18-24", "25-34", "65+"],
        ["$500", "$1,000", "$25k", "$1M"],
        ["-10 to -5", "-5 to 0", "0 to 5"],
        ["2023-12-31", "2024-1-2", "2024-01-10"],
        ["2023 Q4", "2024 Q1", "2024 Q2"],
        ["1.2.9", "1.2.10", "1.10.0"],
        ["3.1", "3.9", "3.10"],
        ["0.25", "0.5", "1.5"],
        ["1 day", "2 to 6 days", "7 days or more"],
        ["1. low", "2. middle", "3. high"],
        [dt.date(2023, 5, 1), dt.date(2024, 1, 1)],
    ],
)
def test_values_that_imply_an_order_are_put_in_it(ordered):
    assert natural_order(ordered[::-1]) == natural_order(ordered[1:] + ordered[:1]) == ordered


@pytest.mark.parametrize(
    "levels",
    [
        ["low", "high"],
        ["1st", "other"],
        ["01/02/2024", "02/01/2023"],
        ["Mon", "Monday"],
        ["9am", "1pm"],
        ["28 Jan", "4 Feb"],
        ["1GB", "500MB"],
        ["30 min", "1-2 hours"],
        ["01/01/24", "12/30/23"],
        ["1.10", "1.11", "1.9"],
        [1, "a"],
    ],
)
def test_other_values_have_no_order(levels):
    assert natural_order(levels) is None
