"""The paper's algorithms: ONCE and ONCE+, and the OccMap that they work on."""
