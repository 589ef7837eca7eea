"""The view, the page and the plots of each kind of answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..api.answers.applied import FALSE_ALARMS, Applied
from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.result import Result
from ..predictive.faults.events import Worst
from . import views
from .applied import applied_page
from .fit import fit_page
from .plots import AppliedPlots, FitPlots, ResultPlots
from .result import result_page
from .saving import can_have_events


class Presentation(NamedTuple):
    view: Callable[[Any], str]
    page: Callable[[Any], str]
    plots: Callable[[Any], Any]


def _fit_page(fit: Fit) -> str:
    """The events' charts read X in many places, so they are drawn only where all of it is in this process."""
    contents = contents_of(fit)
    name = contents.form.name or "X"
    if contents.comm is not None or contents.X.rows is None or not can_have_events(fit):
        return fit_page(name, fit)
    events = contents.events()
    return fit_page(name, fit, Worst(events, len(events)))


def _applied_page(applied: Applied) -> str:
    contents = contents_of(applied)
    found = applied.summary(), contents.events(), contents.incidents(FALSE_ALARMS)
    return applied_page(contents.form.name or "The new data", contents, *found)


def presentation_of(answer: Any) -> Presentation:
    if isinstance(answer, Result):
        return Presentation(views.result_view, result_page, ResultPlots)
    if isinstance(answer, Applied):
        return Presentation(views.applied_view, _applied_page, AppliedPlots)
    return Presentation(views.fit_view, _fit_page, FitPlots)
