"""Progress bars for a terminal or a notebook."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pmjive.support.messages import check_flag

# Without being asked for, a bar appears only once the work has taken this many seconds.
_PATIENCE = 2.0
_SHOWN = ContextVar("pmjive_progress", default=False)


@contextmanager
def progress(
    description: str,
    progressbar: bool | None,
    total: int | None = None,
    figure: str = "log-likelihood",
) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one step and may show a `figure` beside it."""
    asked = progressbar is not None and check_flag("progressbar", progressbar)
    if not (asked or (progressbar is None and watched())):
        yield lambda value=None: None
        return
    with _bar_class()(
        desc=description, total=total, delay=0 if asked else _PATIENCE, leave=asked
    ) as bar:

        def advance(value: float | None = None) -> None:
            if value is not None:
                bar.set_postfix_str(f"{figure} {value:,.2f}", refresh=False)
            bar.update()

        token = _SHOWN.set(True)
        try:
            yield advance
        finally:
            _SHOWN.reset(token)


@contextmanager
def within_a_step(description: str, total: int) -> Iterator[Callable[[], Any]]:
    """A second bar for one long step, such as a pass over the data, if the first is shown."""
    if not _SHOWN.get() or total < 2:
        yield lambda: None
        return
    with _bar_class()(desc=description, total=total, delay=_PATIENCE, leave=False) as bar:
        yield bar.update


def watched() -> bool:
    """Whether output goes to a person and not to a log file."""
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _bar_class() -> Any:
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget
    from tqdm import tqdm

    return tqdm
