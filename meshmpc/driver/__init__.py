"""The driver: it starts, watches, checkpoints and stops. It takes no part in an iteration."""
