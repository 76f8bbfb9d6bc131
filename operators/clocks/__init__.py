"""Clock repair: a live job's one step before counting, which gives each alarm its time."""
