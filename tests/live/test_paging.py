"""One true page for each outage, whatever clocks, delays, stops and changes do; without a JVM."""

from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

import pytest

from oncewatch.operators.records import iso, milliseconds
from tests.support.clocks import CLOCKS, MINUTE
from tests.support.outages import HOUR
from tests.support.runs import write_csv
from tests.support.scripted import START, Scripted

LINK = {"name": "link", "sequence": ["down"], "not_followed_by": {"alarm": "up", "for": "10m"}}
LINK |= {"by": "host", "incident": {"at_least": 1, "until": ["up"], "over": "7d"}}
BEAT = {"name": "beat", "sequence": ["beat"], "not_followed_by": {"alarm": "beat", "for": "5m"}}
BEAT |= {"by": "host", "incident": {"at_least": 1, "until": ["beat"], "over": "7d"}}
DOWN = {"name": "down", "sequence": ["down"], "by": "host"}
DOWN |= {"incident": {"at_least": 1, "until": ["up"]}}
HOSTS = {"r1": ("z1", "north"), "r2": ("z1", "north"), "r3": ("z2", "north")}


def with_incident(rule, **keys):
    return rule | {"incident": rule["incident"] | keys}


@pytest.fixture(params=["topic", "log"])
def start(request, tmp_path, monkeypatch):
    return partial(Scripted, tmp_path, monkeypatch, request.param)


@pytest.fixture
def on_topic(tmp_path, monkeypatch):
    return partial(Scripted, tmp_path, monkeypatch, "topic")


def near(incidents, expected):
    """Moments may be off by the two seconds that it takes to read a line."""
    return [(pytest.approx(second, abs=2), *rest) for second, *rest in incidents] == expected


def test_every_kind_of_clock_pages_as_a_right_one_does(start):
    job, expected = start([LINK, BEAT]), []
    for minute in range(16):
        for kind, errors in CLOCKS.items():
            send = partial(job.send, error=errors[minute > 0])
            send(f"alive-{kind}", "beat")
            for host, alarm, minutes in [
                ("silent", "beat", (0, 1, 2, 14, 15)),
                ("blips", "down", (0,)),
                ("blips", "up", (1,)),
                ("dies", "down", (0,)),
                ("dies", "up", (13,)),
            ]:
                if minute in minutes:
                    send(f"{host}-{kind}", alarm)
        job.run(60)
    for kind in CLOCKS:
        for minute, rule, host, status in [
            (7, "beat", "silent", "opened"),
            (14, "beat", "silent", "resolved"),
            (10, "link", "dies", "opened"),
            (13, "link", "dies", "resolved"),
        ]:
            expected.append((15 + 60 * minute, rule, f"{host}-{kind}", status))
    by_host = partial(sorted, key=lambda incident: incident[1:])
    assert [x[1:] for x in by_host(job.incidents)] == [x[1:] for x in by_host(expected)]
    # Only here does a clock that is set back by a little pass for an alarm that is late.
    inexact = "dies-steps-just-back", "dies-corrected-back"
    found = [x for x in by_host(job.incidents) if x[2] not in inexact]
    assert near(found, [x for x in by_host(expected) if x[2] not in inexact])


def test_a_lone_router_that_is_an_hour_behind_waits_as_long_as_any(start):
    job = start([LINK, with_incident(DOWN, **{"for": "2m"})])
    job.send("r1", "down", -HOUR)
    job.run(60)
    job.send("r1", "up", -HOUR)
    job.run(900)
    job.send("r1", "down", -HOUR)
    for seconds, rules in [(115, []), (30, ["down"]), (450, ["down"]), (30, ["down", "link"])]:
        job.run(seconds)
        assert [rule for _, rule, _, _ in job.incidents] == rules


def test_a_clock_that_is_corrected_between_two_alarms_in_one_second_passes_no_deadline(start):
    job = start([BEAT])
    for minute in range(4):
        job.send("r1", "beat", -2 * HOUR)
        job.run(60 * (minute < 3))
    job.send("r1", "beat")
    job.run(60)
    assert job.output == []


def test_nothing_happens_when_daylight_saving_ends(start):
    zone = ZoneInfo("Europe/Berlin")
    job = start([BEAT], start=milliseconds("2026-10-25T00:50:00"), timezone=zone.key)
    for minute in range(0, 90, 2):
        local = datetime.fromtimestamp(job.clocks.wall / 1000, zone).strftime("%Y-%m-%dT%H:%M:%S")
        for host in ["alive", "silent"][: 1 + (minute <= 30)]:
            job.send(host, "beat", time=local)
        job.run(120)
    assert near(job.incidents, [(15 + 35 * 60, "beat", "silent", "opened")])
    assert [update["end"][11:16] for name, update in job.output if name == "frequencies"] == [
        "01:25"
    ]
    assert job.log == []


@pytest.mark.parametrize("rule", [DOWN, LINK])
@pytest.mark.parametrize("late_ms", [10_000, 5 * MINUTE])
def test_a_raise_that_comes_after_its_own_clear_does_not_stand(start, rule, late_ms):
    job = start([rule])
    job.send("r1", "up")
    job.run(late_ms // 1000)
    job.send("r1", "down", -late_ms - 3000)
    job.run(1200)
    assert job.incidents == []


@pytest.mark.parametrize("late_ms", [10_000, 5 * MINUTE, 3 * HOUR])
def test_a_clear_that_is_late_behind_another_alarm_still_ends_its_incident(start, late_ms):
    job = start([DOWN, {"name": "other", "sequence": ["hum"], "by": "host"}])
    job.send("r1", "down")
    job.run(30 + late_ms // 1000)
    job.send("r1", "hum")
    job.run(5)
    job.send("r1", "up", -late_ms - 5000)
    job.run(15)
    assert job.statuses == ["opened", "resolved"]


def test_a_last_heartbeat_that_is_late_behind_another_alarm_is_still_missed(start):
    job = start([BEAT, {"name": "other", "sequence": ["hum"], "by": "host"}])
    job.send("r1", "beat")
    job.run(120)
    job.send("r1", "hum")
    job.run(10)
    job.send("r1", "beat", -20_000)
    job.run(400)
    assert near(job.incidents, [(425, "beat", "r1", "opened")])


@pytest.mark.parametrize("time_from", ["alarm", "arrival"])
def test_no_device_pages_for_senders_that_are_slow_after_an_outage(on_topic, time_from):
    job, held = on_topic([BEAT], time_from=time_from), []
    for host in ("alive", "silent"):
        job.send(host, "beat")
    job.run(30)
    job.is_broker_away = True
    for _ in range(10):
        held.append(job.clocks.wall)
        job.run(60)
    job.is_broker_away = False
    job.run(11)
    for sent in held:
        job.send("alive", "beat", sent - job.clocks.wall, sent=sent + 1)
    job.run(30)
    assert near(job.incidents, [(315, "beat", "silent", "opened")])


def test_times_of_arrival_page_no_device_after_a_long_stop(on_topic):
    job = on_topic([BEAT], time_from="arrival")
    for minute in range(62):
        job.send("alive", "beat", time="never")
        job.run(60)
        {0: job.stop, 60: job.resume}.get(minute, list)()
    assert job.incidents == []


@pytest.mark.parametrize("stopped_s", [100, 3 * 3600])
def test_a_for_that_ran_during_a_stop_pages_on_time(start, stopped_s):
    job = start([with_incident(DOWN, **{"for": "2m"})])
    job.send("r1", "down")
    job.run(30)
    job.stop()
    job.run(stopped_s)
    job.resume()
    job.run(20)
    assert near(job.incidents, [(135, "down", "r1", "opened")])


@pytest.mark.parametrize("step", [24 * HOUR, -24 * HOUR])
def test_paging_goes_on_when_the_machines_clock_steps(start, step):
    job = start([BEAT])
    for minute in range(10):
        job.clocks.error = step * (minute == 2)
        for host in ["alive", "silent"][: 1 + (minute < 2)]:
            job.send(host, "beat")
        job.run(60)
    assert near(job.incidents, [(375, "beat", "silent", "opened")])
    assert ["this machine's clock has stepped 1d" in line for line in job.log] == [True]


def test_an_until_rule_that_gains_over_keeps_its_incidents(start):
    job = start([DOWN])
    job.send("r1", "down")
    job.run(60)
    job.change([with_incident(DOWN, over="10m")])
    job.run(480)
    assert job.statuses == ["opened"]
    job.run(120)
    assert near(job.incidents[1:], [(615, "down", "r1", "resolved")])


@pytest.mark.parametrize("is_stopped", [False, True])
@pytest.mark.parametrize("seconds", [2, 60])
def test_a_deadline_pages_under_a_new_per(start, seconds, is_stopped):
    job = start([LINK], HOSTS)
    job.send("r1", "down")
    job.run(seconds)
    if is_stopped:
        job.stop()
    job.change([with_incident(LINK, per="zone")], HOSTS)
    if is_stopped:
        job.resume()
    job.run(700 - seconds)
    job.send("r1", "up")
    job.run(15)
    assert near(job.incidents, [(615, "link", "z1", "opened"), (715, "link", "z1", "resolved")])


@pytest.mark.parametrize("until", [["up", "restored"], [{"alarm": ["up", "restored"]}]])
def test_a_clear_that_waits_while_until_is_widened_is_not_lost(start, until):
    job = start([with_incident(DOWN, until=[{"like": "up"}])], max_delay="30s")
    job.send("r1", "down")
    job.run(60)
    job.send("r1", "up")
    job.run(5)
    job.change([with_incident(DOWN, until=until)])
    job.run(60)
    assert job.statuses == ["opened", "resolved"]


def test_a_host_that_moves_to_another_zone_leaves_nothing_standing(start):
    job = start(rules := [DOWN | {"by": "zone"}], HOSTS)
    job.send("r1", "down")
    job.run(60)
    job.change(rules, HOSTS | {"r2": ("z2", "north")})
    job.run(60)
    assert job.statuses == ["opened"]
    job.change(rules, HOSTS | {"r1": ("z2", "north")})
    job.send("r1", "up")
    job.run(60)
    assert [x[2:] for x in job.incidents] == [("z1", "opened"), ("z1", "resolved")]


def test_a_host_is_retired_by_taking_it_out_of_the_inventory(start):
    job = start([BEAT], HOSTS)
    for host in ("r1", "r3", "never-listed"):
        job.send(host, "beat")
    job.run(400)
    job.send("r2", "beat")
    job.run(30)
    job.change([BEAT], {"r3": ("z9", "south")})
    job.run(600)
    assert [x[2:] for x in job.incidents[3:]] == [("r1", "resolved")]


def test_history_that_is_read_in_pieces_keeps_its_order_before_current_alarms(on_topic):
    job = on_topic([{"name": "pair", "sequence": ["a", "b"], "within": "2m", "by": "host"}])
    for number in range(80):
        job.send("r1", "ab"[number % 2], (number - 1000) * MINUTE)
        job.clocks.wall += 10
        job.look()
    job.send("r2", "a")
    job.run(10)
    ends = [update["end"] for name, update in job.output if name == "frequencies"]
    assert len(ends) == 40 and ends == sorted(ends)


@pytest.mark.parametrize("hosts", [3, 60])
def test_right_clocks_in_a_log_that_is_minutes_old_are_not_reported(tmp_path, monkeypatch, hosts):
    """With many lines it is taken for history, and with a few it is not."""
    ages_ms = [11 * MINUTE - 9 * MINUTE * n // (hosts - 1) for n in range(hosts)]
    ages_ms.insert(2, ages_ms[1] + 45_000)
    lines = (f"{iso(START - age_ms)} h{n} down\n" for n, age_ms in enumerate(ages_ms))
    (tmp_path / "net.log").write_text("".join(lines))
    job = Scripted(tmp_path, monkeypatch, "log", [DOWN])
    job.run(60)
    assert sorted(second for second, *_ in job.incidents) == sorted(
        round(-a / 1000) for a in ages_ms
    )
    assert [line for line in job.log if "clock-skew" in line] == []


@pytest.mark.parametrize("source", ["topic", "log"])
def test_a_router_that_an_old_export_left_down_pages_after_its_maintenance(
    tmp_path, monkeypatch, source
):
    caused = with_incident(DOWN, caused_by=[{"rule": "down", "via": "topology"}])
    window = iso(START + 2 * MINUTE), iso(START + 10 * MINUTE), "router"
    tables = {
        "maintenance": write_csv(tmp_path / "planned.csv", "start,end,host", [window]),
        "topology": write_csv(tmp_path / "links.csv", "parent,child", [("router", "cell")]),
    }
    job = Scripted(tmp_path, monkeypatch, source, [caused], history="always", **tables)
    job.send("router", "down", error=-3 * HOUR)
    job.run(5 * 60)
    job.send("cell", "down")
    job.run(10 * 60)
    assert sorted((second, host, status) for second, _, host, status in job.incidents) == [
        (15 - 3 * 3600, "router", "opened"),
        (120, "router", "resolved"),
        (315, "cell", "opened"),
        (600, "router", "opened"),
    ]
    pages = [r for stream, r in job.output if stream == "pages" and r["status"] == "paged"]
    assert [(r["node"], r["time"]) for r in pages[1:]] == [("router", iso(START + 630_000))]


@pytest.mark.parametrize("count_ttl", [None, "2h"])
def test_state_is_flat_under_ever_new_locations(on_topic, count_ttl):
    """One user in a hundred completes the first rule. No other completes anything."""
    rules = [LINK, DOWN | {"name": "pair", "sequence": ["a", "b"], "within": "1m"}]
    rules[1] |= {"incident": {"at_least": 5, "over": "5m"}}
    rules.append({"name": "first", "sequence": ["b"], "by": "host"})
    rules[2] |= {"not_preceded_by": {"alarm": "a", "for": "1m"}}
    job, sizes = on_topic(rules, state_ttl="1h", count_ttl=count_ttl), []
    for turn in range(8):
        for user in range(100):
            for number, alarm in enumerate(["a", "down", "up", "b"][: 3 + (user == 0)]):
                job.send(f"u{turn}-{user}", alarm, number)
        job.run(3600)
        sizes.append(sum(not key.startswith("#") for _, _, key, _ in job.job.checkpoint()[1]))
    assert sizes[0] >= 100 and sizes[7] - sizes[3] == (0 if count_ttl else 4)


def test_a_rule_that_is_edited_200_times_leaves_few_named_states(on_topic):
    job = on_topic([LINK])
    for edit in range(200):
        job.change([LINK | {"sequence": ["a", "down"], "within": f"{edit + 5}s"}])
        for number, alarm in enumerate(["a", "down", "a"]):
            job.send("r1", alarm, number)
        job.run(5)
    assert len(job.job.stores[0][0].states) < 15
    assert sum(len(str(value)) for *_, value in job.job.checkpoint()[1]) < 20_000
