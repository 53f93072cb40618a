"""A progress bar that shows only where someone is watching."""

import sys
from typing import Any, Self


class Bar:
    def __init__(self, wanted: bool, unit: str, delay: float = 0) -> None:
        """The bar appears after `delay` seconds."""
        self._bar: Any = None
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if wanted and is_watched:
            try:
                from tqdm.auto import tqdm
            except ImportError:
                return
            self._bar = tqdm(
                unit=f" {unit}", unit_scale=True, dynamic_ncols=True, miniters=0, delay=delay
            )

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def show(self, done: float, total: float, note: Any) -> None:
        if self._bar is not None:
            self._bar.total = max(int(total), int(done))
            self._bar.set_postfix_str(
                " ".join(str(note).split(" (n =")[0].split())[:60], refresh=False
            )
            self._bar.update(done - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()
