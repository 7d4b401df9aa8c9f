"""A call that a release accepted must be accepted by every later one."""

import inspect
from operator import attrgetter
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

import spacemap as sm
from spacemap._cli.arguments import parser

LINES = (Path(__file__).parent / "data" / "released_calls.txt").read_text().splitlines()
CALLS = [line.split() for line in LINES if not line.startswith(("#", "spacemap "))]
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("spacemap ")]


def choices(annotation):
    """The words that a type allows; None if it allows any."""
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    parts = [choices(part) for part in get_args(annotation)]
    return None if annotation is str or None in parts else set().union(*parts)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0])
def test_a_released_call_is_accepted(call):
    name, *words = call
    signature = inspect.signature(attrgetter(name)(sm))
    names = [word.partition("=")[0] for word in words]
    positional = names[: names.index("*")] if "*" in names else names
    keywords = {name: name for name in names if not name.startswith("*")}

    assert signature.bind(*positional).arguments == dict(zip(positional, positional, strict=True))
    assert signature.bind(**keywords).arguments == keywords
    signature.bind(
        *(word for word in words if "=" not in word and "*" not in word)
    )  # nothing more is required
    if "**kwargs" in names:
        signature.bind(**keywords, frameon=False, vmax=1)
    for option, _, listed in (word.partition("=") for word in words):
        allowed = choices(signature.parameters[option].annotation) if listed else None
        assert allowed is None or allowed >= set(listed.split("|")), option


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_a_released_flag_is_accepted(command):
    name, *flags = command
    required = ["in.h5ad", "-o", "out.h5ad"] if name == "embed" else []
    usual = parser().parse_args([name, *required])
    for flag, takes_value, listed in (flag.partition("=") for flag in flags):
        for value in listed.split("|"):
            given = [flag, value or "7"] if takes_value else [flag]
            assert parser().parse_args([name, *required, *given]) != usual, flag
