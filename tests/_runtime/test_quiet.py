import warnings

import pytest

from tvmodel._runtime.quiet import ignoring_warnings


def test_uses_that_overlap_leave_no_filter_behind():
    warnings.simplefilter("error")
    before = list(warnings.filters)
    first, second = ignoring_warnings(message="one"), ignoring_warnings(message="two")
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    warnings.warn("two", stacklevel=1)
    with pytest.raises(UserWarning):
        warnings.warn("one", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before
