"""The operator's page: its modules and style, and uPlot 1.6.32 as its makers publish it."""

from importlib import resources

TYPES = {"js": "text/javascript", "css": "text/css", "LICENSE": "text/plain"}
ASSETS = {  # the media type of each file that the page may load
    file.name: TYPES[suffix]
    for file in resources.files(__name__).iterdir()
    if (suffix := file.name.rpartition(".")[2]) in TYPES
}
NO_OUTSIDE_ASSETS = (
    "default-src 'none'; connect-src 'self'; img-src data:; form-action 'none'; "
    "style-src 'self'; script-src 'self'; frame-ancestors 'none'"
)
HEADERS = {"Content-Security-Policy": NO_OUTSIDE_ASSETS, "Cache-Control": "no-cache"}


def read(name: str) -> bytes:
    return (resources.files(__name__) / name).read_bytes()
