"""Why a point fails: as text that is safe to show, and as a kind that is safe to be a label."""

import re

SILENT = "no value has arrived"
TOO_LATE = "it could not be sent within its step"
UNANSWERED = "the connection ended before it was answered"
NO_LINK = "no link"
NO_ANSWER = "the device does not answer"
MALFORMED = "the device's answer is malformed"
NOT_IMPLEMENTED = "it holds the mark for no value, or for not implemented"
WRITE_ONLY = "it is write-only"
DOES_NOT_FIT = "the value is outside the range of the point's type"

# These causes hold only our own words, the scenario's, and the names of a protocol's codes.
_OUR_OWN = re.compile(
    "|".join(
        [
            rf"{SILENT}( for [\d.e+-]+ s)?",
            TOO_LATE,
            UNANSWERED,
            NO_ANSWER,
            MALFORMED,
            NOT_IMPLEMENTED,
            WRITE_ONLY,
            rf"{DOES_NOT_FIT}, [\w-]+",
            r"the device says [a-z -]+( \(\d+\))?",
            r"its status flags say [a-z -]+",
            r"only a retained message has arrived; is it `on_change`\?",
            "its timestamp is older than max_age",
            "its forecast has run out",
            "nothing subscribes to its topic",
            r"the broker (denied the publish|refused the subscription): [\w ]+",
            r"the server says \w+",
            "the server has no namespace .+",
            r"the message (is neither a number nor JSON|is longer than \d+ KiB|has no field .+)",
            "the node is (not writable for this account|an array, and .+)",
            r"the node's type is \w+, which is no number",
            r"the value is outside the range of the node's type, \w+",
        ]
    )
)
# These causes quote what the equipment sent, so a fixed phrase stands for each.
_QUOTING = {
    f"{NO_LINK}: ": NO_LINK,
    "its quality is ": "its quality is not good",
    "its value is ": "its value is out of range",
    r"it has \d+ values": "it has several values",
    r"ns=\d+ was ": "its namespace has changed",
    "a forecast": "its forecast is malformed",
    ".* is not a number$": "it is not a number",
    "the time |.* is not a time, ": "its time is malformed",
}


def kind_of(cause: str) -> str:
    """One of a fixed set of phrases, which holds nothing of a payload or of a server's text."""
    if _OUR_OWN.fullmatch(cause):
        return cause
    return next((kind for start, kind in _QUOTING.items() if re.match(start, cause)), "other")


def encodable(text: str) -> str:
    """JSON can carry half of a surrogate pair, which UTF-8 cannot. It is spelled out."""
    return text.encode(errors="backslashreplace").decode()
