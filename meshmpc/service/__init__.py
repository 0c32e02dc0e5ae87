"""The control service: its state, its HTTP API, its page and its metrics."""
