"""Running a subcommand, and turning whatever stops it into one line and an exit code."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from spacemap._cli.arguments import parser
from spacemap._core.report import SpaceMAPWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    args = parser().parse_args(argv)
    try:
        with _terminable(), _plain_warnings():
            _import_scanpy()
            if args.command == "compile":
                from spacemap._cli.compile import fill_cache

                fill_cache()
            elif args.command == "demo":
                from spacemap._demo import run

                run(args.output)
            else:
                from spacemap._cli.embed import embed

                embed(args)
    except (ValueError, OSError) as error:
        _say("error", error)
        return 1
    except MemoryError as error:
        _say("error", f"Out of memory. {error}")
        return 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 128 + signal.SIGINT
    return 0


def _import_scanpy() -> None:
    """It needs a folder for compiled code, which a read-only container may lack."""
    from spacemap._core.runtime.kernel_cache import lend_folder_to_numba

    lend_folder_to_numba()
    try:
        import scanpy  # noqa: F401
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        raise OSError("scanpy needs a folder that can be written. Set NUMBA_CACHE_DIR to one.") from None


def _say(level: str, message: object) -> None:
    print(f"spacemap: {level}:", *str(message).split(), file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show our warnings without a line of source. Those of libraries are for programmers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", SpaceMAPWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        yield


@contextmanager
def _terminable() -> Iterator[None]:
    """Clean up after SIGTERM, which is how a scheduler ends a job, and SIGHUP, which a lost terminal sends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, _: object) -> NoReturn:
        raise SystemExit(128 + number)

    numbers = [signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not under nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
