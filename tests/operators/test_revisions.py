"""Changing the rulebook of running stages."""

from dataclasses import replace
from decimal import Decimal

import pytest

from oncewatch.operators.batches.envelopes import Envelope, Revision, Sender
from oncewatch.operators.batches.inputs import Inputs
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.records import milliseconds
from oncewatch.operators.time.stamps import Clock
from oncewatch.rules.changes import effects, outline_of
from oncewatch.rules.model import Absence, Episode, Rule, Threshold
from oncewatch.rules.network.inventory import Inventory, Lines
from oncewatch.rules.network.maintenance import Maintenance, Work
from tests.support.stages import HOUR, WALL, Stages

ONE = Threshold(("cell",), "at_least", Decimal(1), over_ms=HOUR)
PAIR = Rule("pair", Episode(["A", "B"], HOUR), ("cell",), ONE)
DOWN = Rule("down", Episode(["A"], 0), ("cell",), replace(ONE, until=("B",)))
HALF = Threshold(("zone",), "at_least", Decimal(50), True, until=("B",))


class Job:
    """Alarms come with right clocks. A change is made live, or else by a restart."""

    def __init__(self, *book, restarts=False, delay=0):
        self._restarts, self.runs = restarts, [self._started(*book, delay=delay)]

    def _started(self, rules, inventory=None, maintenance=None, **how):
        return Stages(rules, inventory=inventory, maintenance=maintenance, **how)

    @property
    def wall(self):
        return self.runs[-1].wall

    def change(self, *book):
        if self._restarts:
            self.runs[-1].checkpoint()
            self.runs.append(self._started(*book, earlier=self.runs[-1]))
        else:
            self.runs[-1].revise(*book)
        self.wait()

    def send(self, alarms, cell="x"):
        for alarm in alarms:
            self.runs[-1].read([(self.wall, alarm)], cell=cell, clock=Clock.RIGHT)
            self.wait(1)

    def wait(self, seconds=3):
        for _ in range(seconds):
            self.runs[-1].wait(1000)

    def all(self, stream, *fields):
        records = [record for run in self.runs for record in getattr(run, stream)]
        return [tuple(r[f] for f in fields) if fields[1:] else r[fields[0]] for r in records]


def zone_of(*cells):
    return Inventory(["cell", "zone"], [cells, ["z"] * len(cells)], Lines("", range(len(cells))))


def planned(start, end, **place):
    return Maintenance([Work(start, end, "", place, "")])


both_ways = pytest.mark.parametrize("restarts", [False, True])


@both_ways
@pytest.mark.parametrize(
    ("changed", "said", "counts", "statuses"),
    [
        (PAIR, "keeps everything", [1, 2], "o"),
        (replace(PAIR, incident=replace(ONE, amount=Decimal(2))), "tested again", [1, 2], "oro"),
        (replace(PAIR, incident=replace(ONE, per=())), "are resolved", [1, 2], "oro"),
        (replace(PAIR, incident=replace(ONE, until=("C",))), "are resolved", [1, 2], "oro"),
        (replace(PAIR, incident=None), "are resolved", [1, 2], "or"),
        (replace(PAIR, episode=Episode(["A", "B"], 2 * HOUR)), "afresh", [1], "or"),
        (replace(PAIR, name="other"), "from here on", [1], "or"),
    ],
)
def test_a_change_keeps_what_check_says(restarts, changed, said, counts, statuses):
    job = Job([PAIR], restarts=restarts)
    job.send("ABA")
    job.change([changed])
    job.send("B")
    assert said in next(effects([outline_of(PAIR)], [changed])).outcome
    assert job.all("updates", "count") == counts
    assert job.all("updates", "rule_version") == [PAIR.version, changed.version][: len(counts)]
    assert "".join(status[0] for status in job.all("incidents", "status")) == statuses
    assert (changed.version == PAIR.version) == (replace(changed, name="pair") == PAIR)


@both_ways
@pytest.mark.parametrize("between", [replace(PAIR, episode=Episode(["A", "B"], 5)), DOWN])
def test_a_rule_that_is_changed_back_starts_afresh_at_a_quiet_location_too(restarts, between):
    job = Job([PAIR], restarts=restarts)
    for _ in range(3):
        job.send("BABA")
        job.change([between])
        job.change([PAIR])
    assert job.all("updates", "count", "rule_version") == [(1, PAIR.version)] * 3
    assert job.all("incidents", "status") == ["opened", "resolved"] * 3
    job.change([PAIR, DOWN])
    job.send("AB")
    job.change([PAIR])
    job.send("AB")
    assert [n for rule, n in job.all("updates", "rule", "count") if rule == "pair"][3:] == [1, 2]


@both_ways
def test_a_deadline_of_an_unchanged_rule_passes_and_that_of_a_changed_one_does_not(restarts):
    def silent(name, for_ms):
        return Rule(name, Episode(["A"], 0, not_followed_by=Absence("B", for_ms)), ("cell",))

    job = Job([silent("same", 9000), silent("other", 9000)], restarts=restarts)
    job.send("A")
    job.change([silent("same", 9000), silent("other", 8000)])
    job.wait(20)
    assert job.all("updates", "rule") == ["same"]


def test_an_occurrence_that_still_waits_for_its_group_pages_before_its_rule_goes():
    job = Job([PAIR], delay=4000)
    job.send("AB")
    job.wait(4)
    assert job.all("updates", "count") == [1] and not job.all("incidents", "status")
    job.change([DOWN])
    job.wait(10)
    assert job.all("incidents", "status") == ["opened", "resolved"]


@both_ways
def test_a_new_inventory_and_new_maintenance_test_a_quiet_group_again(restarts):
    rules = [replace(DOWN, incident=HALF)]
    job = Job(rules, zone_of("x", "y", "z"), restarts=restarts)
    job.send("A")
    job.change(rules, zone_of("x", "y"))
    job.change(
        rules, zone_of("x", "y"), planned(job.wall - HOUR, end := job.wall + 20_000, cell="x")
    )
    assert job.all("incidents", "status", "total") == [("opened", 2), ("resolved", 1)]
    job.wait(30)
    assert job.all("incidents", "status", "total")[2:] == [("opened", 2)]
    assert milliseconds(job.all("incidents", "time")[2]) == end


@pytest.mark.parametrize(
    ("rule", "statuses"), [(DOWN, ["opened"]), (replace(DOWN, incident=ONE), [])]
)
def test_work_that_is_called_off_pages_only_for_what_still_stands(rule, statuses):
    job = Job([rule], None, planned(0, 1 << 50))
    job.send("A")
    job.wait()
    assert job.all("updates", "count") == [1] and not job.all("incidents", "status")
    job.change([rule], None, Maintenance([]))
    assert job.all("incidents", "status") == statuses


@pytest.mark.parametrize("before", [None, Maintenance([])])
def test_work_that_is_entered_late_takes_out_what_ended_inside_it(before):
    job = Job([rule := replace(DOWN, incident=ONE)], None, before)
    start = job.wall
    job.send("AAA")
    job.change([rule], None, planned(start, job.wall + 10_000, cell="x"))
    job.wait(30)
    assert job.all("incidents", "status") == ["opened", "resolved"]


def test_a_change_of_other_locations_work_leaves_an_incident_alone():
    job = Job([DOWN], None, Maintenance([]))
    job.send("A")
    job.change([DOWN], None, planned(0, 1 << 50, cell="y"))
    assert job.all("incidents", "status") == ["opened"]


def test_what_a_sender_sends_after_a_revision_waits_for_every_other_senders():
    first, second = (Sender("topic", number, 2) for number in range(2))
    inputs, one, two = Inputs(1), Revision(b"1"), Revision(b"2")
    envelopes = [
        *(one.sent_by(second), Envelope(second, watermark=2), two.sent_by(second)),
        *(Envelope(second, watermark=4), Envelope(first, watermark=1), one.sent_by(first)),
        *(Envelope(first, watermark=3), two.sent_by(first)),
    ]
    aligned = [each for envelope in envelopes for each in inputs.align(envelope)]
    assert [getattr(each, "watermark", each) for each in aligned] == [1, one, 2, 3, two, 4]


def test_the_watermark_stands_still_while_envelopes_wait_for_a_revision():
    first, second = (Sender("topic", number, 2) for number in range(2))
    inputs, revision = Inputs(1), Revision(b"1")
    inputs.advance(5, 5)
    list(inputs.align(revision.sent_by(first)))
    assert inputs.advance(7, 7).watermark == 5
    list(inputs.align(revision.sent_by(second)))
    assert inputs.advance(7, 8).watermark == 7


def test_a_view_follows_the_value_up_and_down_and_comes_back_after_a_restore():
    texts = {"labels": (("team", "{{ Cell }}"),), "annotations": (("now", "{{value}}"),)}
    rules = [replace(PAIR, incident=replace(ONE, over_ms=20_000, **texts))]
    job = Job(rules, restarts=True)
    start = job.wall
    job.send("AB")
    job.wait(8)
    job.send("AB")
    job.change(rules)
    job.wait(30)
    views = [view for run in job.runs for view in run.views]
    assert [(v["status"][0], v["value"]) for v in views] == [
        *zip("oooor", [1, 2, 2, 1, 0], strict=True)
    ]
    assert (views[2]["labels"], views[2]["annotations"]) == ({"team": "x"}, {"now": "2"})
    steps = [[time - start for time in seen["times"]] for seen in views[2]["evidence"]]
    assert steps == [[0, 1000], [10_000, 11_000]] and len(views[3]["evidence"]) == 1


def test_the_evidence_of_a_location_goes_when_it_is_stopped():
    job = Job([replace(DOWN, incident=replace(DOWN.incident, per=()))])
    job.send("A", "x")
    job.send("A", "y")
    job.send("B", "x")
    job.wait()
    (seen,) = job.runs[0].views[-1]["evidence"]
    assert seen == {"location": {"cell": "y"}, "times": [seen["end"]], "end": seen["end"]}


def test_what_is_open_is_shown_after_a_restore_before_anything_can_be_judged():
    job = Job([DOWN])
    job.send("A")
    later = Stages([DOWN], earlier=job.runs[0])
    later.advance(Progress(wall=job.wall))
    assert [view["value"] for view in later.views] == [1] == [later.judge.open_incidents.total()]


def test_an_occurrence_on_its_way_to_a_group_that_it_has_left_opens_nothing_there():
    job = Job(rules := [replace(DOWN, incident=HALF)], zone_of("x", "y"), delay=4000)
    job.send("A")
    job.wait(4)
    job.change(rules, zone_of("y"))
    job.wait(10)
    assert job.all("updates", "count") == [1] and not job.all("incidents", "status")


def test_an_occurrence_whose_clock_turns_out_wrong_is_held_against_maintenance_again():
    two = replace(DOWN, incident=replace(ONE, per=(), amount=Decimal(2)))
    job = Job([two], None, planned(WALL - 5000, WALL + 5000, cell="x"))
    job.runs[0].read([(WALL - 2 * HOUR, "A")], skew=-2 * HOUR, clock=Clock.OLD)
    job.wait(10)
    job.send("A", "y")
    assert not job.all("incidents", "status")
    job.send("AA", "z")
    assert job.all("incidents", "status", "value") == [("opened", 2)]
