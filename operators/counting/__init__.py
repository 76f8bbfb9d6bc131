"""A location's state, and what follows the matcher there: `not_followed_by` and `until`."""
