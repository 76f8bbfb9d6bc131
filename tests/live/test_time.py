"""Each promise about time, on the running job."""

import time
from functools import partial

import pytest

from oncewatch.operators.records import iso, milliseconds
from tests.support.outages import HOUR, RULES, YEAR, alarm, now, outage
from tests.support.runs import canonical, records, write_rules
from tests.support.streams import START, Scenario, settles, write_jsonl

pytestmark = pytest.mark.jvm


@pytest.fixture
def read(tmp_path):
    return partial(records, tmp_path / "out")


@pytest.fixture
def from_topic(start, broker, scenario, tmp_path):
    def from_topic(topic, *flags):
        return start(
            *scenario.flags, "--input", broker.url(topic), "--out", tmp_path / "out", *flags
        )

    return from_topic


def test_disorder_within_the_delay_beside_an_idle_partition_then_quiet_then_late(
    broker, scenario, from_topic, read
):
    topic = broker.topic(partitions=3)
    job = from_topic(topic, "--max-delay", "5s", "--parallelism", "2")
    events = scenario.disordered(scenario.events, 5000)
    for first in range(0, len(events), 100):
        broker.send(topic, events[first : first + 100], lambda _: scenario.random.randrange(2))
        time.sleep(0.15)
    expected = scenario.expected()
    settles(read, expected, job.wait)
    assert read("rejects") == []

    broker.send(topic, [{"time": START + 1000, "alarm": "c", "cell": "c1"}], 2)
    (late,) = job.wait(lambda: read("rejects"))
    assert (late["reason"], late["source"]) == ("late", f"topic {topic} partition 2 offset 0")
    assert canonical(read("frequencies")) == expected["frequencies"]


def test_an_idle_partition_holds_nothing_back_while_the_others_flow(
    broker, scenario, from_topic, read
):
    topic = broker.topic(partitions=2)
    job = from_topic(topic, "--max-delay", "3s")
    events = iter(scenario.events)
    job.wait(lambda: broker.send(topic, [next(events) for _ in range(8)]) or read("frequencies"))


@pytest.mark.parametrize("in_real_time", [False, True])
def test_a_clock_that_is_ahead_makes_no_other_device_late(
    broker, tmp_path, from_topic, read, in_real_time
):
    topic = broker.topic()
    job = from_topic(topic, "--max-delay", "3s")
    scenario = Scenario(tmp_path, 1200, now() - 600_000 if in_real_time else START)
    ahead = [
        {"time": (now() if in_real_time else START + 150_000) + offset, "alarm": "c", "cell": "c99"}
        for offset in (1_800_000, 1_800_001, 50 * YEAR)
    ]
    before, after = scenario.events[:600], scenario.events[600:]
    broker.send(topic, [ahead[0], *before, *ahead[1:]])
    settles(read, {"frequencies": scenario.expected(before)["frequencies"]}, job.wait)
    broker.send(topic, scenario.disordered(after, 3000))
    settles(read, scenario.expected(), job.wait)
    assert [reject["reason"] for reject in read("rejects")] == ["unknown-location"]


def test_wrong_clocks_are_counted_paged_reported_and_resolved(broker, outages):
    topic = broker.topic(partitions=2)
    job = outages.start(topic, "--parallelism", "2")
    offsets = {"slow": -180_000, "fast": 3 * HOUR, "reset": -50 * YEAR, "right": 0}
    for second in range(7):
        broker.send(topic, [alarm("chat", "alone", -2 * HOUR)], 1)
        for name in {0: ["hum"], 6: ["trip"]}.get(second, ()):
            broker.send(topic, [alarm(name, cell, offset) for cell, offset in offsets.items()])
        time.sleep(1)
    job.wait(lambda: outages.cells("resolved") == sorted(offsets))
    assert outages.cells("opened") == sorted(offsets)
    assert len(outages.read("incidents", "most")) >= 1
    times = [milliseconds(incident["time"]) for incident in outages.read("incidents")]
    assert all(abs(time - now()) < 150_000 for time in times)

    assert job.text.count("clock-skew: alone is 2h behind") == 1
    assert "clock-skew: fast is 3h ahead" in (outages.state / "flink.log").read_text()
    metrics = outages.metrics()
    assert metrics["skewed_clocks"] == 4
    assert metrics["device_clock_skew_ms slow"] == pytest.approx(-180_000, abs=10_000)
    assert outages.read("rejects") == []


def test_a_catch_up_loses_nothing_to_devices_that_are_ahead(broker, outages):
    topic, events = broker.topic(partitions=2), []
    for turn in range(10):
        for step, name in enumerate(["hum", "trip"]):
            ago = (turn - 10) * 60_000 + step * 5000
            events += [alarm(name, f"c{n}", ago + 3_000_000 * (n >= 28)) for n in range(40)]
    broker.send(topic, events, lambda event: int(event["cell"][1:]) % 2)
    job = outages.start(topic)
    job.wait(lambda: len(outages.read("frequencies", "cell")) == 400)
    assert outages.read("rejects") == []


def test_a_sparse_old_stream_keeps_its_times_and_its_incident_resolves(broker, outages):
    topic = broker.topic()
    broker.send(topic, events := outage("c1", -10 * 60_000))
    job = outages.start(topic)
    job.wait(lambda: outages.cells("resolved"))
    times = {record["status"]: milliseconds(record["time"]) for record in outages.read("incidents")}
    assert times == {"opened": events[1]["time"], "resolved": events[1]["time"] + 5000}


def test_a_new_job_can_start_from_a_time_and_take_the_records_times(broker, outages):
    topic, then = broker.topic(), now() - 60_000
    for cell, sent in [("before", then - 5000), ("after", then)]:
        for step, name in enumerate(["hum", "trip"]):
            broker.send(topic, [{"alarm": name, "cell": cell}], timestamp=sent + step)
    job = outages.start(topic, "--time-from", "record", "--start-from", iso(then))
    (update,) = job.wait(lambda: outages.read("frequencies", "cell"))
    assert (update["location"], update["start"]) == ({"cell": "after"}, iso(then))


def test_a_new_job_can_start_from_now_and_take_the_times_of_arrival(broker, outages, tmp_path):
    topic, started = broker.topic(), now()
    broker.send(topic, outage("before"))
    (config := tmp_path / "config.yaml").write_text("kafka: {auto.offset.reset: latest}")
    job = outages.start(topic, "--time-from", "arrival", "--config", config)
    job.wait(outages.has_checkpoint)
    untimed = [{"time": "never", "alarm": name, "cell": "after"} for name in ("hum", "trip")]
    updates = job.wait(lambda: broker.send(topic, untimed) or outages.read("frequencies", "cell"))
    assert {update["location"]["cell"] for update in updates} == {"after"}
    assert started < milliseconds(updates[0]["start"]) < now()


def test_the_last_alarms_count_even_if_only_one_device_is_that_far_on(
    broker, scenario, from_topic, read
):
    topic = broker.topic()
    alone = [{"time": START + 7_200_000 + n, "alarm": a, "cell": "c1"} for n, a in enumerate("abc")]
    broker.send(topic, [*scenario.events[:500], *alone])
    job = from_topic(topic, "--max-delay", "1s")
    expected = scenario.expected([*scenario.events[:500], *alone])
    settles(read, {"frequencies": expected["frequencies"]}, job.wait)


def test_a_backlog_in_uneven_partitions_gives_the_replays_results(
    broker, scenario, from_topic, read, tmp_path
):
    topic = broker.topic(partitions=3)
    padded = [e | {"text": "x" * 9000} if n % 3 else e for n, e in enumerate(scenario.events)]
    broker.send(topic, padded, lambda event: int("text" in event))
    config = tmp_path / "config.yaml"
    config.write_text("kafka: {max.partition.fetch.bytes: 20000, max.poll.records: 5}")
    job = from_topic(topic, "--max-delay", "0s", "--config", config, "--parallelism", "2")
    settles(read, scenario.expected(), job.wait)
    assert read("rejects") == []


def test_files_waiting_in_a_folder_and_files_that_come_later(start, scenario, read, tmp_path):
    (folder := tmp_path / "in").mkdir()
    waiting = scenario.disordered(scenario.events[:2000], 10**9)
    for number in range(4):
        write_jsonl(folder / f"{number}.jsonl", waiting[number::4])
    flags = ["--input", folder, "--follow", "--max-delay", "1s", "--out", tmp_path / "out"]
    job = start(*scenario.flags, *flags)
    settles(read, scenario.expected(waiting), job.wait)

    (folder / "0.jsonl").rename(folder / "renamed.jsonl")
    (folder / "notes.txt").write_text("nothing,to\nsee,here\n")
    more = write_jsonl(tmp_path / "more.jsonl", scenario.events[2000:2500])
    with (folder / "1.jsonl").open("a") as file:
        file.write(more.read_text())
    write_jsonl(folder / "new.jsonl", scenario.events[2500:])
    settles(read, scenario.expected(), job.wait)
    assert [reject["reason"] for reject in read("rejects")] == ["bad-file"]


def test_episodes_span_files_that_come_further_apart_than_the_delay(start, read, tmp_path):
    (folder := tmp_path / "in").mkdir()
    flags = ["--rules", write_rules(tmp_path / "rules.yaml", *RULES), "--max-delay", "0s"]
    job = start(*flags, "--input", folder, "--follow", "--out", tmp_path / "out")
    for number in range(3):
        spanning = [alarm("trip", f"c{number - 1}", -HOUR), alarm("hum", f"c{number}", -HOUR)]
        for step, event in enumerate(spanning):
            event["time"] = START + number * 10_000 + step
        write_jsonl(folder / f"{number}.jsonl", [*spanning, *outage(f"own{number}", START - now())])
        # This one's incident resolves only once time has run on, well past the file.
        job.wait(lambda n=number: sum(i["status"] == "resolved" for i in read("incidents")) > n)
    job.wait(lambda: {"c0", "c1"} <= {u["location"]["cell"] for u in read("frequencies")})
