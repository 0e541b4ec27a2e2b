"""What the command prints."""

import re
import sys
from typing import TextIO

from .arguments import READING_OPTIONS


def tell(text: str, stream: TextIO | None = None) -> None:
    """Print a line, by default on standard error.

    Names from files must not steer the terminal, nor fail on its encoding.
    """
    stream = stream or sys.stderr
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")


def _column_flags(match: re.Match[str]) -> str:
    return " and ".join(f"--{role}-column" for role in re.findall(r"'(\w+)'", match[1]))


def _flag(match: re.Match[str]) -> str:
    return f"{match[1]} --{match[2].replace('_', '-')} "


def _switch(match: re.Match[str]) -> str:
    return f"--{'no-' if match[2] == 'False' else ''}{match[1].replace('_', '-')}"


def with_flags(message: str) -> str:
    """Return the message, with the options that it names spelled as the command's flags."""
    message = message.replace("dayfirst=True or False", "--dayfirst or --no-dayfirst")
    message = message.replace("the list of meters, or", "--meters, or").replace("=[...]", "=FLAG")
    message = re.sub(r"columns=\{(.*?)\}", _column_flags, message)
    message = re.sub(r"units=\{(['\"])(.*?)\1: \.\.\.\}", r"--unit \1\2=UNIT\1", message)
    options = "|".join((*READING_OPTIONS, "align"))
    message = re.sub(rf"\b({options})=(True|False)", _switch, message)
    message = re.sub(rf"\b([Pp]ass) ({options})\b=?", _flag, message)
    return message.replace(" ,", ",").replace(" )", ")").rstrip()
