"""A quick slice of `benchmarks.exports`."""

from collections import Counter

from benchmarks import exports


def test_a_table_written_with_any_habits_is_read_back():
    assert [fault for seed in range(40) if (fault := exports.misread(seed))] == []


def test_a_damaged_file_gives_a_table_or_an_error_of_ours():
    outcomes = Counter(exports.outcome(exports.mutant(seed)) for seed in range(60))
    assert outcomes.keys() == {"table", "refused"}
