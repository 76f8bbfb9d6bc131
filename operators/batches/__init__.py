"""How events travel between operators: many at a time, in envelopes, by key group."""
