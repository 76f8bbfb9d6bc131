"""Counting all locations of a batch at once, so that cost follows events and not locations.

Property tests hold its output and its state equal to those of one location at a time.
"""
