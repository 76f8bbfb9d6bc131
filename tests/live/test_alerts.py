import pytest

from oncewatch.job.live.alerts.cases import PEER_WAIT_MS, VALID_MS, Case, Watchdog
from oncewatch.job.live.alerts.labels import incident_alert
from oncewatch.job.live.alerts.outbox import Outbox
from oncewatch.operators.flink.stages import Beat
from tests.support.alertmanager import serving
from tests.support.outages import now, scrape
from tests.support.runs import eventually, free_port, records, write_rules
from tests.support.streams import START, write_jsonl

RULE = {"name": "down", "sequence": ["a", "b"], "within": "1m", "by": "Cell ID"}
RULE |= {"incident": {"at_least": 1, "over": "1h", "severity": "critical"}}
INCIDENT = {"id": "1", "rule": "r", "severity": "major", "group": {}, "locations": []}
INCIDENT |= {"value": 1, "total": None, "condition": "", "time": ""}


def outage(start, cell="贵阳"):
    return [{"time": start + n, "alarm": a, "cell id": cell} for n, a in enumerate("ab")]


@pytest.fixture
def outbox():
    opened = []

    def outbox(url, log=print):
        opened.append(Outbox(url, log))
        return opened[-1]

    yield outbox
    for each in opened:
        each.close()


@pytest.mark.jvm
def test_an_alert_outlasts_an_outage_and_a_restart_then_resolves(alertmanager, start, tmp_path):
    (folder := tmp_path / "in").mkdir()
    member, port = alertmanager(group_wait="1s", group_interval="1s"), free_port()
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", RULE), "--input", folder, "--follow"]
    flags += ["--out", tmp_path / "out", "--max-delay", "0s", "--alertmanager", member.url]
    write_jsonl(folder / "1.jsonl", [*outage(START), {"time": "never", "alarm": "a"}])
    job = start(*flags, "--metrics-port", port, "--metrics-host", "127.0.0.1")
    (incident,) = job.wait(lambda: records(tmp_path / "out", "incidents"))
    gauges = "alertmanager_failing", "alertmanager_members_failing"
    metrics = job.wait(lambda: all(map((found := scrape(port)).get, gauges)) and found)
    assert metrics.pop("event_time_lag_ms") > 86_400_000 > metrics.pop("input_lag_ms") > 0
    assert dict(metrics) == {
        "events": 3,
        "reason_rejects bad-time": 1,
        "rule_occurrences down": 1,
        "open_incidents": 1,
        "waiting_alarms": 0,
        "skewed_clocks": 0,
        "alertmanager_failing": 1,
        "alertmanager_members_failing": 1,
    }
    job.wait(lambda: "takes no alerts (ConnectionError)" in job.text)

    member.start()
    (alert,) = job.wait(member.firing)
    labels = {"alertname": "down", "severity": "critical", "Cell_ID": "贵阳"}
    assert alert["labels"] == labels | {"incident": incident["id"]}
    assert alert["annotations"]["summary"] == "down in 贵阳: 1, at least 1 over 1h"

    job.stop()
    member.stop()
    assert member.start().firing() == []
    job = start(*flags)
    assert job.wait(member.firing)[0]["labels"] == alert["labels"]
    write_jsonl(folder / "2.jsonl", outage(START + 7_200_000)[:1])
    job.wait(lambda: member.firing() == [])


def test_an_incident_that_is_over_at_once_pages_even_in_a_group_that_exists(alertmanager, outbox):
    member = alertmanager(group_wait="2s", group_interval="4s").start()
    members = [outbox(member.url)]
    for number in "12":
        case = Case(INCIDENT | {"id": number}, resolved=True)
        eventually(lambda c=case, n=number: c.step(members, now()) and n in member.paged())
        assert case.ends_at is None


@pytest.mark.parametrize(
    ("route", "longest_ms"),
    [({}, 300_000), ({"group_interval": "1m", "routes": [{"group_wait": "1h30m"}]}, 5_400_000)],
)
def test_an_incident_that_ended_unseen_fires_for_the_longest_timer(
    alertmanager, outbox, route, longest_ms
):
    member = alertmanager(**route)
    members, case = [outbox(member.url)], Case(INCIDENT, resolved=True)
    eventually(lambda: case.step(members, now()) and members[0].is_failing)
    member.start()
    eventually(lambda: case.step(members, now()) and case.fired_at)
    hold_ms = longest_ms + PEER_WAIT_MS

    def fires_on(wall):
        """Have the member take the alert once more."""
        case.resend_at = 0
        eventually(lambda: case.step(members, wall) and case.resend_at)
        return case.ends_at is None

    assert len(member.firing()) == 1 and fires_on(case.fired_at + hold_ms - 1)
    member.stop()
    member.start()
    assert fires_on(case.fired_at + hold_ms) and not fires_on(case.fired_at + 2 * hold_ms)
    eventually(lambda: case.step(members, case.ends_at) is None)


@pytest.mark.parametrize("comes_back", [True, False])
def test_every_member_is_told_of_the_end_until_its_alert_has_lapsed(outbox, comes_back):
    statuses, told = [200, 200], [[], []]

    def member(number):
        def answer(alerts):
            told[number] += alerts if statuses[number] == 200 else []
            return statuses[number], {}

        return serving(answer)

    with member(0) as first, member(1) as second:
        members, case = [outbox(first), outbox(second)], Case(INCIDENT)
        eventually(lambda: case.step(members, now()) and case.fired_at and all(told))
        statuses[1], case.resolved, end = 503, True, now() + 10**6
        eventually(lambda: case.step(members, end) and case.told and members[1].is_failing)
        statuses[1] = 200 if comes_back else 503
        eventually(lambda: case.step(members, end + (not comes_back) * (VALID_MS + 1)) is None)
        assert (told[1][-1] == told[0][-1]) == comes_back


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ((301, {"location": "https://noc:secret@there/api?key=secret"}), "redirect to there/api)"),
        ((200, {"content-type": "text/html"}), "a web page"),
        ((401, {}), "status 401"),
    ],
)
def test_an_answer_that_is_not_alertmanagers_counts_as_failing(outbox, answer, said):
    with serving(lambda _: answer) as url:
        lines, case = [], Case(INCIDENT)
        member = outbox(url.replace("//", "//noc:secret@"), lines.append)
        eventually(lambda: case.step([member], now()) and member.is_failing)
        member.report()
        assert case.fired_at is None and said in lines[0] and "secret" not in lines[0]


def test_columns_in_any_script_keep_labels_of_their_own(alertmanager, outbox):
    group = {"区县": "a", "城市": "b", "Région": "c", "Rêgion": "d", "severity": "e", "5G": "f"}
    member, own = alertmanager().start(), {"alertname": "r", "severity": "major", "incident": "1"}
    outbox(member.url).offer("1", incident_alert(INCIDENT | {"group": group}, now(), now() + 10**6))
    assert eventually(member.firing)[0]["labels"] == own | {
        "U___533a__53bf_": "a",
        "U___57ce__5e02_": "b",
        "R_gion": "c",
        "U__R_ea_gion": "d",
        "group_severity": "e",
        "_5G": "f",
    }


def test_the_watchdog_is_renewed_only_when_every_subtask_has_come_further():
    class Member(list):
        def offer(self, _, alert):
            self.append(alert)

    watchdog, member = Watchdog("job"), Member()
    for number, through, renewals in [(0, 5, 0), (1, 5, 1), (0, 10, 1), (0, 15, 1), (1, 10, 2)]:
        watchdog.hear(Beat(number, 2, through), [member], START)
        assert len(member) == renewals


def test_an_alert_follows_its_value_and_keeps_its_labels(outbox):
    def view(value, **fields):
        texts = {"labels": {"size": str(value)}, "annotations": {"now": str(value)}}
        return INCIDENT | {"status": "opened", "value": value} | texts | fields

    told, case = [], Case(view(1))
    with serving(lambda alerts: told.extend(alerts) or (200, {})) as url:
        members = [outbox(url)]
        for news, said in [(view(1), "1"), (view(5), "5"), (view(0, status="resolved"), "1")]:
            case.hear(news)
            case.step(members, now(), "http://page", has_news=True)
            eventually(lambda said=said: told and told[-1]["annotations"]["now"] == said)
            assert told[-1]["annotations"]["value"] == said and told[-1]["labels"]["size"] == "1"
    assert told[-1]["generatorURL"] == "http://page/#1"
