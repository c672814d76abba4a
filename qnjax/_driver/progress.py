"""The progress bar."""

from typing import Any

import numpy as np

from qnjax._extras import require


class Bar:
    """One line that follows a solve, or a whole batch. It opens again for each new run."""

    def __init__(self) -> None:
        self._tqdm = require("tqdm.auto", "progress").tqdm
        self._line: Any = None

    def show(self, nit: np.ndarray, f: np.ndarray, gnorm: np.ndarray, running: np.ndarray) -> None:
        if self._line is None:
            self._line = self._tqdm(bar_format="qnjax: iteration {n}{postfix} [{elapsed}]")
        text = f"f = {np.max(f):.6g}, max|g| = {np.max(gnorm):.2g}"
        if running.ndim:
            text = f"worst {text}, {np.sum(~running)}/{running.size} finished"
        self._line.set_postfix_str(text, refresh=False)
        self._line.update(int(np.max(nit)) - self._line.n)
        if not running.any():
            self.close()

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None
