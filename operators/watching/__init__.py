"""What becomes of an occurrence after its last step: `not_followed_by` and `until`.

Both work on what the matchers found, at all locations of a batch at once.
"""
