"""Time: what has been read, when each alarm took place, and when a wait is over.

A stage is given a `policy`. Event time believes every clock, and goes by the watermark. A live job
goes by arrival: its source `stamps` each alarm with when it was sent, `clocks` holds that against
its location's earlier alarms, and `stream_time` says when waits end.
"""
