from oncewatch.job.live.metrics import Metrics
from oncewatch.job.live.reports import SkewReports, WaitReports
from oncewatch.job.live.time.read_progress import Wait
from tests.support.harness import Context
from tests.support.outages import YEAR
from tests.support.streams import START

MINUTE = 60_000


def test_a_network_of_wrong_clocks_floods_neither_log_nor_metrics():
    context, lines = Context(), []
    reports = SkewReports(Metrics(context), lines.append)
    for second in range(0, 120, 10):
        reports.note({f"c{n}": -7_199_600 for n in range(20_000)}, START + 1000 * second)
    assert len(lines) == len(set(lines)) == 21
    assert lines[0] == "clock-skew: c0 is 2h behind (-7200 s)"
    assert lines[10] == "clock-skew: 20,000 devices in all"
    assert (len(context.metrics), context.metrics["skewed_clocks",]) == (101, 20_000)

    reports.update(START + 20 * MINUTE)
    assert context.metrics == {("skewed_clocks",): 0}
    for minutes, said in [(30, "in all"), (62, "c0 is 50y ahead")]:
        reports.note({"c0": 50 * YEAR}, START + minutes * MINUTE)
        assert said in lines[-1]


def test_a_long_wait_is_logged_every_minute_and_at_its_end():
    context, lines = Context(), []
    reports = WaitReports(Metrics(context), lines.append, 5000)
    waits = [Wait("backlog", f"t partition {n}", "much to read", START) for n in range(1000)]
    for second in range(70):
        reports.update(waits, START + 1000 * second)
    assert lines[::4] == [f"waiting {t} for t partition 0: much to read" for t in ("6s", "1m 6s")]
    assert (len(lines), len(context.metrics)) == (8, 100)
    reports.update([], START + 2 * MINUTE)
    assert (lines[-1], context.metrics) == ("no longer waiting for the backlog", {})
