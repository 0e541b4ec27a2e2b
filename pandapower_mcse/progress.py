"""Progress bars, for people only."""

import sys
from importlib.util import find_spec
from typing import Any


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def progress_bar(total: int | None, description: str, unit: str) -> Any:
    """Return a tqdm bar that shows on a terminal or in a notebook,
    once the work has taken a second.
    """
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=description, unit=unit, delay=1, leave=False, disable=not watched)
