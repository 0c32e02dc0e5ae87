"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from meshmpc.errors import InputError
from meshmpc.scenario.documents import parse_json

Source = Annotated[str, Argument(metavar="SCENARIO", help="A file, or a built-in name.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
PolicyPath = Annotated[Path | None, Option(help="A policy file, or a run's folder.")]
Seed = Annotated[int, Option(help="Of the noise.")]
Period = Annotated[float | None, Option(metavar="SECONDS", help="Default: the scenario's, or 1.")]
Url = Annotated[
    str | None, Option(metavar="URL", help="mqtt://, mqtts://, opc.tcp://, modbus:// or bacnet://.")
]
Centralised = Annotated[bool, Option("--centralised", help="Use one QP in place of ADMM.")]

_WHERE = "Where the agents run"
Kind = Annotated[
    Literal["ray", "local"],
    Option(help="As Ray actors, or in this process.", rich_help_panel=_WHERE),
]
Links = Annotated[
    Literal["direct", "handles"],
    Option(help="Streams between neighbours, or calls on their handles.", rich_help_panel=_WHERE),
]
Address = Annotated[
    str | None,
    Option(help="Of a Ray cluster to join, in place of an embedded one.", rich_help_panel=_WHERE),
]
Actors = Annotated[
    int | None, Option(help="Share the agents among this many actors.", rich_help_panel=_WHERE)
]
Tls = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="With ca.crt, tls.crt and tls.key. Default: MESHMPC_TLS.",
        rich_help_panel=_WHERE,
    ),
]


def from_json(option: str, text: str | None) -> Any:
    try:
        return None if text is None else parse_json(text)
    except InputError as error:
        raise error.within(option) from None
