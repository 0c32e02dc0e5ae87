"""Pictures and pages: the report of a run, and the figures of the paper."""
