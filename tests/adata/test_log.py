import io
import sys
from types import SimpleNamespace

import pytest

from spacemap._adata import log

Terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})
Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "verbosity", "patience", "bar"),
    [
        (Terminal, 1, 0, True),
        (Notebook, 1, 0, True),
        (io.StringIO, 1, 0, False),
        (io.StringIO, 3, 0, False),
        (Terminal, 0, 0, False),
        (Terminal, 2, 60, False),
    ],
)
def test_a_bar_shows_only_where_someone_waits(monkeypatch, stream, verbosity, patience, bar):
    monkeypatch.setattr(log, "PATIENCE", patience)
    monkeypatch.setattr(log, "sc", SimpleNamespace(settings=SimpleNamespace(verbosity=verbosity)))
    monkeypatch.setattr(sys, "stderr", stream())
    with log.progress("layout") as tick:
        tick(1, 10)
        tick(10, 10)
    assert ("layout" in sys.stderr.getvalue()) == bar


@pytest.mark.parametrize("verbosity", range(4))
def test_messages_follow_scanpys_verbosity(monkeypatch, verbosity):
    settings = SimpleNamespace(verbosity=verbosity, logfile=io.StringIO())
    monkeypatch.setattr(log, "sc", SimpleNamespace(settings=settings))
    for say in (log.notice, log.info, log.hint):
        say(say.__name__)
    assert settings.logfile.getvalue().split() == ["notice", "info", "hint"][:verbosity]
