"""The order of a person's recordings."""

import time
from datetime import UTC, datetime

import pytest

from jaxstress.data.sittings import Sitting, order_recordings


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="cannot set the machine's zone")
@pytest.mark.parametrize("zone", ["UTC0", "EAST-9", "WEST+9"])
def test_a_start_without_a_zone_is_in_utc_on_any_machine(zone):
    starts = [datetime(2024, 3, 1, hour, tzinfo=UTC) for hour in (13, 12, 11)]
    starts[1] = starts[1].replace(tzinfo=None)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", zone)
            time.tzset()
            order = [*order_recordings([Sitting("P", each, 60) for each in starts])]
    finally:
        time.tzset()
    assert order == [(2, None), (1, 2), (0, 1)]
