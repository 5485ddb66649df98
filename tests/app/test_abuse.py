import sys

import pytest

from tests.app.abuse import abused


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_normal_client_is_answered_under_abuse_and_floods_meet_their_limits():
    status = abused(
        names=12_000, line_bytes=8 << 20, bombs=1, idle=200, busy_series=5, limits="max_series = 10000"
    ).status
    refused = {name: limit.refused for name, limit in status.limits.items()}
    assert refused["max_series"] + refused["max_memory"] == 12_000 + 7 - status.series > 2000
    assert (refused["max_line_bytes"], refused["max_body_bytes"]) == (1, 1)
    assert status.subscriptions == 20
