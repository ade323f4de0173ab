from contextlib import contextmanager

import pytest

from sensest.core import RefusalError


@contextmanager
def refused(code):
    with pytest.raises(RefusalError) as caught:
        yield caught
    assert (caught.value.finding.code, caught.value.finding.action) == (code, "refused")
