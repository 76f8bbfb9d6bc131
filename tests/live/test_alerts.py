import json
import random

import pytest

from oncewatch.job.live.alerts.outbox import Outbox
from oncewatch.job.live.alerts.pager import PEER_WAIT_MS, VALID_MS, Delivery, Pager
from oncewatch.job.status.files import StatusFiles
from oncewatch.job.status.health import status_of
from oncewatch.operators.flink.outputs import Beat
from oncewatch.operators.records import iso, milliseconds
from oncewatch.operators.state import codec, migrations
from tests.support.alertmanager import serving
from tests.support.outages import HOUR, now, scrape
from tests.support.runs import eventually, free_port, records, write_rules
from tests.support.streams import START, write_jsonl

RULE = {"name": "down", "sequence": ["a", "b"], "within": "1m", "by": "Cell ID"}
RULE |= {"incident": {"at_least": 1, "over": "1h", "severity": "critical"}}
INCIDENT = {"id": "1", "rule": "r", "severity": "major", "group": {}, "locations": []}
INCIDENT |= {"value": 1, "total": None, "condition": "", "time": "", "status": "opened"}
INCIDENT |= {"annotations": {}}
ENDED = {"status": "resolved"}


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


class Paging(Pager):
    """Its clock is `ahead` of the machine's. `stored` is what it would have in state."""

    def __init__(self, *members, max_hold_ms=24 * HOUR, page=None, job=None):
        super().__init__(members, max_hold_ms, page, job)
        self.ahead, self.stored = 0, {}
        self.tick()

    def tick(self, ms=0):
        self.ahead += ms
        self.set_clocks(now() + self.ahead, now() + self.ahead)
        self.step()
        self.stored = {k: v for k, v in (self.stored | dict(self.changes())).items() if v}
        return True

    def until(self, check, ms=0):
        return eventually(lambda: self.tick(ms) and check())

    def blip(self, **fields):
        self.hear(INCIDENT | fields)
        self.hear(INCIDENT | fields | ENDED)

    def delivery(self, incident="1"):
        return self._deliveries[incident]


def is_end(alert):
    return alert["endsAt"] <= iso(milliseconds(alert["startsAt"]) + VALID_MS - 1)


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
        "rule_severity_open_incidents down": 1,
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


@pytest.mark.jvm
def test_input_that_is_all_rejected_is_unhealthy_and_stops_the_watchdog(
    alertmanager, start, tmp_path
):
    member, log = alertmanager().start(), write_jsonl(tmp_path / "net.jsonl", outage(now()))
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", RULE), "--input", log, "--follow"]
    flags += ["--out", tmp_path / "out", "--max-delay", "0s", "--alertmanager", member.url]
    job = start(*flags, "--watchdog")

    def problems_after(*events):
        with log.open("a") as file:
            file.writelines(json.dumps(event) + "\n" for event in events)
        return status_of(StatusFiles(tmp_path / "state", {}), now())["problems"]

    def renewal():
        return [a["endsAt"] for a in member.firing() if a["labels"]["severity"] == "none"]

    bad = outage(0)[0] | {"time": "never"}
    job.wait(lambda: renewal() and not problems_after())
    job.wait(lambda: "are being rejected (bad-time" in str(problems_after(bad)))
    last, until = renewal(), now() + 12_000
    job.wait(lambda: problems_after(bad) and now() > until)
    assert renewal() == last
    job.wait(lambda: not problems_after(outage(now())[0]) and renewal() > last)


def test_an_incident_that_is_over_at_once_pages_even_in_a_group_that_exists(alertmanager, outbox):
    member = alertmanager(group_wait="2s", group_interval="4s").start()
    pager = Paging(outbox(member.url))
    for number in "12":
        pager.blip(id=number)
        pager.until(lambda n=number: n in member.paged())
        assert pager.delivery(number).ends_at is None


@pytest.mark.parametrize(
    ("route", "bound_ms", "hold_ms"),
    [
        ({}, HOUR, 300_000 + PEER_WAIT_MS),
        ({"routes": [{"group_wait": "1h30m"}]}, 2 * HOUR, 5_400_000 + PEER_WAIT_MS),
        ({"routes": [{"group_interval": "24h"}]}, 600_000, 600_000),
    ],
)
def test_an_incident_that_ended_unseen_fires_for_the_longest_timer_or_the_bound(
    alertmanager, outbox, route, bound_ms, hold_ms
):
    member = alertmanager(**route)
    pager = Paging(own := outbox(member.url), max_hold_ms=bound_ms)
    pager.blip()
    pager.until(lambda: own.is_failing)
    delivery = pager.delivery()
    for starts in (1, 2):
        member.stop()
        member.start()
        pager.until(lambda n=starts: delivery.held.get(own.name, [0])[0] == n)
        assert len(member.firing()) == 1
        pager.tick(hold_ms - 200_000)
    assert delivery.ends_at is None
    pager.tick(200_000)
    pager.until(lambda: not pager.stored)
    assert delivery.ends_at >= delivery.held[own.name][1] + hold_ms


@pytest.mark.parametrize("comes_back", [True, False])
def test_every_member_is_told_of_the_end_until_its_alert_has_lapsed(outbox, comes_back):
    statuses, told = [200, 200], [[], []]

    def member(number):
        def answer(alerts):
            told[number] += alerts if statuses[number] == 200 else []
            return statuses[number], {}

        return serving(answer)

    with member(0) as first, member(1) as second:
        pager = Paging(outbox(first), failing := outbox(second), max_hold_ms=0)
        pager.hear(INCIDENT)
        pager.until(lambda: pager.delivery().has_paged and all(told))
        statuses[1] = 503
        pager.hear(INCIDENT | ENDED)
        pager.until(lambda: pager.delivery().told and failing.is_failing)
        statuses[1] = 200 if comes_back else 503
        pager.tick((not comes_back) * (VALID_MS + 1))
        pager.until(lambda: not pager.stored)
        assert is_end(told[0][-1]) and (told[1][-1] == told[0][-1]) == comes_back


@pytest.mark.parametrize("size", [2, 3])
def test_alerts_resolve_on_every_server_behind_one_url(outbox, size):
    pick, last = random.Random(size), {}

    def answer(alerts):
        last.update(dict.fromkeys([pick.randrange(size)], alerts[-1]))
        return 200, {}

    def status():
        return {"uptime": f"start {pick.randrange(size)}", "config": {"original": "route: {}"}}

    with serving(answer, status) as url:
        pager = Paging(member := outbox(url))
        pager.hear(INCIDENT)
        pager.until(lambda: len(last) == size == member.servers, ms=15_000)
        pager.hear(INCIDENT | ENDED)
        pager.until(lambda: pager.delivery().ends_at, ms=15_000)
        pager.until(lambda: not pager.stored)
    assert [alert["endsAt"] <= iso(now() + pager.ahead) for alert in last.values()] == [True] * size


def test_an_alert_that_is_refused_holds_up_no_other_and_is_named(outbox):
    taken, bad = set(), {"7"}

    def answer(alerts):
        if bad & (ids := {alert["labels"]["incident"] for alert in alerts}):
            return 400, {}
        taken.update(ids)
        return 200, {}

    with serving(answer) as url:
        pager = Paging(member := outbox(url))
        for number in range(1200):
            pager.hear(INCIDENT | {"id": str(number)})
        pager.until(lambda: len(taken) == 1199 and pager.refused)
        assert list(pager.refused) == ["7"] and "status 400" in pager.refused["7"]
        assert not member.is_failing
        bad.clear()
        pager.until(lambda: not pager.refused and "7" in taken, ms=1000)


def test_a_storm_holds_up_neither_another_rule_nor_the_watchdog(outbox):
    posts, is_up = [], []

    def answer(alerts):
        posts.extend([{alert["labels"]["alertname"] for alert in alerts}] if is_up else [])
        return 200 if is_up else 503, {}

    with serving(answer) as url:
        pager = Paging(outbox(url), job="job")
        for number in range(5000):
            pager.hear(INCIDENT | {"id": str(number)})
        pager.hear(INCIDENT | {"id": "last", "rule": "other"})
        pager.hear_beat(Beat(0, 1, 5))
        is_up.append(True)
        pager.until(lambda: posts[2:])
    assert {"r", "other", "OncewatchWatchdog"} in posts[:2]


@pytest.mark.parametrize("step", [24 * HOUR, -24 * HOUR])
def test_an_alert_fires_and_ends_though_the_machines_clock_has_stepped(alertmanager, outbox, step):
    member = alertmanager().start()
    pager = Pager([outbox(member.url)], 0, None, None)

    def firing():
        pager.set_clocks(now(), now() + step)
        pager.step()
        return member.firing()

    for view, size in [(INCIDENT, 1), (INCIDENT | ENDED, 0)]:
        firing()
        pager.hear(view)
        eventually(lambda size=size: len(firing()) == size)


def test_a_delivery_is_read_as_earlier_formats_stored_it():
    held = {"member": ["start", 5]}
    for fields, has_paged in [([], False), ([9, held, True, [], {}], True)]:
        stored = codec.dump_json([0, INCIDENT, 5, 6, None, True, *fields], 6)
        restored = Delivery(*migrations.delivery(stored, 99))
        assert restored == Delivery(INCIDENT, 5, None, True, has_paged)


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ((301, {"location": "https://noc:secret@there/api?key=secret"}), "redirect to there/api)"),
        ((200, {"content-type": "text/html"}), "a web page"),
        ((401, {}), "status 401"),
        ((400, {}), "status 400"),
    ],
)
def test_an_answer_that_is_not_alertmanagers_counts_as_failing(outbox, answer, said):
    with serving(lambda _: answer) as url:
        lines = []
        pager = Paging(member := outbox(url.replace("//", "//noc:secret@"), lines.append))
        pager.hear(INCIDENT)
        pager.until(lambda: member.is_failing)
        member.report()
        assert not pager.delivery().held and said in lines[0] and "secret" not in lines[0]


def test_columns_in_any_script_keep_labels_of_their_own(alertmanager, outbox):
    group = {"区县": "a", "城市": "b", "Région": "c", "Rêgion": "d", "severity": "e", "5G": "f"}
    member, own = alertmanager().start(), {"alertname": "r", "severity": "major", "incident": "1"}
    Paging(outbox(member.url)).hear(INCIDENT | {"group": group})
    assert eventually(member.firing)[0]["labels"] == own | {
        "U___533a__53bf_": "a",
        "U___57ce__5e02_": "b",
        "R_gion": "c",
        "U__R_ea_gion": "d",
        "group_severity": "e",
        "_5G": "f",
    }


def test_the_watchdog_is_renewed_only_when_every_subtask_has_come_further_without_a_fault():
    class Member(list):
        def offer(self, *alert):
            self.append(alert)

    pager = Pager([member := Member()], 0, None, "job")
    for number, through, renewals in [(0, 5, 0), (1, 5, 1), (0, 10, 1), (0, 15, 1), (1, 10, 2)]:
        pager.hear_beat(Beat(number, 2, through))
        assert len(member) == renewals
    for fault, renewals in [("unreadable", 2), ("", 3)]:
        pager.hear_beat(Beat(1, 2, 20, fault))
        assert len(member) == renewals


def test_an_alert_follows_its_value_and_keeps_its_labels(outbox):
    def view(value, **fields):
        texts = {"labels": {"size": str(value)}, "annotations": {"now": str(value)}}
        return INCIDENT | {"status": "opened", "value": value} | texts | fields

    told = []
    with serving(lambda alerts: told.extend(alerts) or (200, {})) as url:
        pager = Paging(outbox(url), page="http://page")
        for news, said in [(view(1), "1"), (view(5), "5"), (view(0, status="resolved"), "1")]:
            pager.hear(news)
            eventually(lambda said=said: told and told[-1]["annotations"]["now"] == said)
            assert told[-1]["annotations"]["value"] == said and told[-1]["labels"]["size"] == "1"
    assert told[-1]["generatorURL"] == "http://page/#1"
