"""Time: what has been read, when each alarm took place, and when a wait is over.

A stage is given a `policy`. A replay's believes every clock. In a live job an alarm has two times.
Its own is what the device wrote. Its *moment* is its own time if that can be believed, and
otherwise when it was sent. `sources` finds when it was sent, and `moments` holds that against its
location's earlier alarms. All that follows is a replay, driven by `timers`.
"""
