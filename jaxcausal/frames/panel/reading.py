"""From long data to a panel, in one pass unless rows are dropped."""

import numpy as np

from ...errors import DataError
from ..frame import Data, Frame, Levels, Missing, read
from ..model_frame import without
from .needs import needed_rows, undefined_rows
from .panel import Panel
from .request import Request


def read_panel(
    data: Data,
    request: Request,
    *,
    cluster: str | None = None,
    levels: Levels = None,
    missing: Missing = "error",
) -> Panel:
    """The rows in use. A value may be missing wherever no model needs it."""
    for model in request.models:
        if model.name in {*model.by, *(name for f in model.factors for name in f.present)}:
            raise DataError(
                f"The model for {model.name!r} has that column among its predictors. Did you mean "
                f"lag({model.name})?"
            )
    latest = _Latest(request)
    frame = read(
        data,
        {"time": request.time, "arm": request.arm},
        uses=[*(name for model in request.models for name in model.columns), *request.fixed],
        subject=request.subject,
        cluster=cluster,
        levels=levels,
        missing=missing,
        visit=request.time,
        excuse=latest.excused,
    )
    panel, needed = latest.of(frame)
    for name, rows in needed.items():
        frame[name].refuse(
            panel.frame[name].missing & rows,
            "a code for no value where a model needs one",
            "Give that model a where= that leaves these rows out, or recode them to 0 or 1.",
        )
    kept = without(frame, undefined_rows(panel, request), missing, request.time)
    return panel if len(kept) == len(frame) else Panel.of(kept, request)


class _Latest:
    """It takes a panel to tell which missing values matter. If none does, that panel is kept."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._frame: Frame | None = None

    def of(self, frame: Frame) -> tuple[Panel, dict[str, np.ndarray]]:
        """The frame's panel, and the rows at which each column is needed."""
        if frame is not self._frame:
            panel = Panel.of(frame, self._request)
            self._frame, self._made = frame, (panel, needed_rows(panel, self._request))
        return self._made

    def excused(self, frame: Frame) -> dict[str, np.ndarray]:
        """By column, the rows at which a missing value is in order."""
        time, arm = self._request.time, self._request.arm
        subject = frame.ids["subject"].labels()[0]
        placed = (subject >= 0) & ~np.isin(subject, subject[frame[time].missing])
        if not placed.any():
            return {}
        needed = self.of(frame if placed.all() else frame.take(placed))[1]
        excused = {name: placed.copy() for name in frame.columns if name not in (time, arm)}
        for name in excused.keys() & needed.keys():
            excused[name][placed] = ~needed[name]
        return excused
