"""Time in a live job: what has been read, what may be counted, and whose clock is wrong.

A wrong guess in here may cost delay or memory, but never a count or a page.
"""
