"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import io
import logging
import signal
import sys

from meshmpc.errors import InputError, RunError


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the terminal
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("meshmpc: %(message)s"))
    logging.getLogger("meshmpc").addHandler(handler)
    for stopping in (signal.SIGINT, signal.SIGTERM):  # a shell's background job ignores SIGINT
        signal.signal(stopping, signal.default_int_handler)
    try:
        from meshmpc.cli.commands import app

        app(prog_name="meshmpc")
    except (InputError, RunError) as error:
        print(f"meshmpc: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(1)
