import json

import pytest

from tests.support.runs import Reading, write_rules

RAISED, ENDED = "2024-03-21T08:00:00Z", "2024-03-21T08:00:30Z"
TMF = {"alarmedObject": {"id": "x"}, "alarmType": "equipmentAlarm", "alarmRaisedTime": RAISED}
RFC = {"resource": "x", "alarm-type-id": "link", "alarm-type-qualifier": "down"}


def ves(microseconds, severity):
    header = {"domain": "fault", "sourceName": "x", "lastEpochMicrosec": microseconds}
    return {
        "commonEventHeader": header,
        "faultFields": {"alarmCondition": "link down", "eventSeverity": severity},
    }


STANDARDS = [
    (
        "tmf642",
        [
            TMF | {"probableCause": "link down", "perceivedSeverity": "major"},
            {
                "event": {
                    "alarm": TMF
                    | {
                        "specificProblem": "link down",
                        "probableCause": "other",
                        "perceivedSeverity": "cleared",
                        "alarmClearedTime": ENDED,
                    }
                }
            },
        ],
    ),
    (
        "ves",
        [
            {"eventList": [ves(1711008000000000, "MAJOR"), ves(1711008030000000, "NORMAL")]},
            {
                "event": {
                    "commonEventHeader": {
                        "domain": "heartbeat",
                        "lastEpochMicrosec": 1711008000000000,
                    }
                }
            },
        ],
    ),
    (
        "rfc8632",
        [
            RFC | {"time": RAISED, "perceived-severity": "major"},
            {
                "ietf-restconf:notification": {
                    "ietf-alarms:alarm-notification": RFC
                    | {"time": ENDED, "perceived-severity": "cleared"}
                }
            },
        ],
    ),
    (
        "rfc8632",
        [
            {
                "ietf-alarms:alarms": {
                    "alarm-list": {
                        "alarm": [
                            RFC
                            | {
                                "is-cleared": True,
                                "status-change": [
                                    {"time": ENDED, "perceived-severity": "cleared"},
                                    {"time": RAISED, "perceived-severity": "major"},
                                ],
                            }
                        ]
                    }
                }
            }
        ],
    ),
]


@pytest.mark.parametrize(("preset", "documents"), STANDARDS)
def test_a_standards_raise_and_clear(tmp_path, preset, documents):
    steps = ["link down", {"cleared": "link down"}]
    rules = write_rules(
        tmp_path / "r.yaml", {"name": "r", "sequence": steps, "within": "1m", "by": "resource"}
    )
    (path := tmp_path / "a.json").write_text("\n".join(map(json.dumps, documents)))
    reading = Reading(rules, path, preset=preset)
    (update,) = reading.outcome().frequencies
    assert (update["location"], update["end"]) == ({"resource": "x"}, "2024-03-21T08:00:30.000Z")
    assert reading.rejects == []


def at(minute):
    return f"2024-03-21T08:{minute:02}:00Z"


def changes(*severities):
    return [{"time": at(n), "perceived-severity": s} for n, s in enumerate(severities, 1)]


STORED = TMF | {"probableCause": "link down", "perceivedSeverity": "major"}
OVER = STORED | {"state": "cleared", "alarmClearedTime": at(5)}
RFC_OVER = RFC | {"is-cleared": True, "last-raised": at(0), "last-changed": at(5)}
HISTORY = changes("minor", "major", "cleared", "major")


@pytest.mark.parametrize(
    ("preset", "documents", "raises", "clears"),
    [
        ("tmf642", [OVER], [0], [5]),
        ("tmf642", [STORED, OVER], [0], [5]),
        ("tmf642", [{"event": {"alarm": OVER}}], [], [5]),
        ("rfc8632", [RFC_OVER], [0], [5]),
        ("rfc8632", [RFC | {"status-change": HISTORY}], [1, 4], [3]),
        ("rfc8632", [RFC | {"status-change": HISTORY[::-1], "last-raised": at(4)}], [1, 4], [3]),
        ("rfc8632", [RFC | {"status-change": changes("major"), "last-raised": at(0)}], [0], []),
    ],
)
def test_each_raise_counts_once(tmp_path, preset, documents, raises, clears):
    steps = {"raise": "link down", "clear": {"cleared": "link down"}}
    each = ({"name": n, "sequence": [step], "frequency": "distinct"} for n, step in steps.items())
    (path := tmp_path / "a.json").write_text("\n".join(map(json.dumps, documents)))
    found = Reading(write_rules(tmp_path / "r.yaml", *each), path, preset=preset).outcome()
    minutes = [[int(u["end"][14:16]) for u in found.frequencies if u["rule"] == n] for n in steps]
    assert minutes == [raises, clears]
