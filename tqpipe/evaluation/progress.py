"""Calls, rate and time left: a bar on a terminal or in a notebook, and plain lines in a log."""

import sys
import time
from datetime import timedelta
from importlib.util import find_spec
from typing import Any

_BAR_SECONDS = 0.1
_LOG_SECONDS = 30.0


class Progress:
    """Shows one stage at a time, against the whole run's budget. Replayed calls do not count in the rate."""

    def __init__(self, budget: int, shown: bool) -> None:
        self.budget, self.shown = budget, shown
        self._bar: Any = None
        self._stage = self._status = ""
        self._before = self._called = self._replayed = 0
        self._started = self._drawn = time.monotonic()

    def begin(self, stage: str, spent: int) -> None:
        self._stage, self._status = stage, ""
        self._before, self._called, self._replayed = spent, 0, 0
        self._started = self._drawn = time.monotonic()
        if self.shown:
            self._bar = _open_bar(stage, spent, self.budget)
            if self._bar is None:
                _say(f"{stage}: started")

    def advance(self, called: int = 0, replayed: int = 0) -> None:
        self._called += called
        self._replayed += replayed
        pause = _LOG_SECONDS if self._bar is None else _BAR_SECONDS
        if self.shown and self._stage and time.monotonic() - self._drawn >= pause:
            self._draw()

    def status(self, text: str) -> None:
        self._status = text
        self.advance()

    def end(self, finished: bool) -> None:
        if self._bar is not None:
            self._bar.close()
        if self.shown:
            seconds = time.monotonic() - self._started
            line = f"{self._stage}: {'done' if finished else 'stopped'} after {seconds:.1f} s"
            if self._called:
                line += f", {self._called:,} calls at {_rate(self._called / max(seconds, 1e-9))}"
            _say(line + (f", {self._replayed:,} replayed from the journal" if self._replayed else ""))
        self._bar, self._stage = None, ""

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        done = self._before + self._called + self._replayed
        parts = [f"{done:,}/{self.budget:,} calls"]
        if self._called:
            rate = self._called / max(self._drawn - self._started, 1e-9)
            parts += [_rate(rate), f"{timedelta(seconds=round((self.budget - done) / rate))} left"]
        text = ", ".join(filter(None, [*parts, self._status]))
        if self._bar is None:
            _say(f"{self._stage}: {text}")
        else:
            self._bar.n = done
            self._bar.set_postfix_str(text)


def _rate(per_second: float) -> str:
    return f"{per_second:,.0f} calls/s" if per_second >= 10 else f"{per_second:.2g} calls/s"


def _say(line: str) -> None:
    print(line, file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _open_bar(stage: str, spent: int, budget: int) -> Any:
    """A bar, or None where the output goes to a file."""
    options: dict[str, Any] = {"desc": stage, "initial": spent, "total": budget, "leave": False}
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm import notebook

        return notebook.tqdm(bar_format="{desc} {bar}{percentage:3.0f}%{postfix}", **options)
    if not (_in_notebook() or sys.stderr.isatty()):
        return None
    from tqdm import tqdm

    stream = sys.stdout if _in_notebook() else sys.stderr
    return tqdm(bar_format="{desc} |{bar:15}| {percentage:3.0f}%{postfix}", file=stream, **options)
