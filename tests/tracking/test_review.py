from datetime import date

import pytest

from despd_stream.config.tracking import Rule
from despd_stream.tracking.review import Standing, review
from tests.tracking.builders import EXPIRY, PRODUCTS, START, at

FALL = {"when": "probability", "below": 4900, "exceeds": 0.3}
GOOD = Standing("SPXW", EXPIRY, START, True, {})


@pytest.mark.parametrize(
    ("keys", "standing", "state", "reason"),
    [
        ({}, GOOD._replace(anchors={"desk": START}), "watching", None),
        ({}, GOOD._replace(is_good=False, anchors={"desk": START}), "watching", None),
        ({}, GOOD._replace(is_good=False), "missed", "no good fit to anchor on for SPXW:2025-03-28"),
        (FALL, GOOD, "watching", None),
        (FALL, GOOD._replace(is_good=False), "missed", "no good fit to judge for SPXW:2025-03-28"),
        ({"roots": ["SPX"]}, GOOD, "unmatched", "roots = SPX, and the quotes are of SPXW"),
        (
            {"expiries": [date(2025, 3, 27)]},
            GOOD,
            "unmatched",
            "expiries = 2025-03-27, and the quotes expire on 2025-03-28",
        ),
        ({"min_days": 30}, GOOD, "unmatched", "it needs 30 or more days to expiry, and the quotes have 25"),
        ({"anchor": "week"}, GOOD, "waiting", "it needs 6 to 8 days to expiry, and the quotes have 25"),
        ({"anchor": "session"}, GOOD._replace(ts=at("2025-03-03 04:00")), "waiting", "it anchors in regular hours"),
    ],
)
def test_a_rule_that_cannot_alert_says_why(keys, standing, state, reason):
    status = review(Rule(name="desk", **keys), [standing], PRODUCTS)

    assert (status.state, status.reason) == (state, reason)
