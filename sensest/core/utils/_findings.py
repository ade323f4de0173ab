"""What the checks find, and how it reaches the user: as a record, a warning or a refusal."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Literal, TypeVar, cast

from ..storage import Stored
from ._codes import CODES
from ._text import first_few

Action = Literal["corrected", "widened", "withheld", "refused", "none"]
Fit = TypeVar("Fit", bound=Callable[..., Any])

#: The significance level of the checks. Every fit runs them, so they give up power against slight
#: faults to stay silent on sound input.
FALSE_ALARMS = 1e-5

# The lists that take this thread's findings, whether those are issued as warnings too, and the
# codes of the checks that are turned off.
_records: ContextVar[tuple[list["Finding"], ...]] = ContextVar("records", default=())
_warns: ContextVar[bool] = ContextVar("warns", default=True)
_ignored: ContextVar[frozenset[str]] = ContextVar("ignored", default=frozenset())


@dataclass(frozen=True)
class Finding(Stored):
    """Something that a check found in the data or the model, and what was done about it.

    Parameters
    ----------
    code : str
        The kind of finding, from the manual's table of codes.
    message : str
        What was found and done, in words that may change between releases.
    action : {"corrected", "widened", "withheld", "refused", "none"}, default="none"
        The numbers were corrected, their intervals widened, some of them withheld, or the fit
        refused. With "none", they are right as they stand.
    columns : tuple of str, default=()
        The columns of X that it concerns.
    outputs : tuple of str, default=()
        The outputs that it concerns.
    is_warning : bool, default=True
        Whether it is also issued as a `SensitivityWarning`.

    Examples
    --------
    >>> from sensest import Finding
    >>> Finding("replicates", "The replicates were grouped.", "corrected").action
    'corrected'
    """

    code: str
    message: str
    action: Action = "none"
    columns: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    is_warning: bool = field(default=True, repr=False)


class SensitivityWarning(UserWarning):
    """A check found something that the user should know of.

    Attributes
    ----------
    finding : Finding or None

    Examples
    --------
    Turn every such warning into an error:

    >>> import warnings
    >>> from sensest import SensitivityWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SensitivityWarning)
    """

    def __init__(self, message: str = "", finding: Finding | None = None) -> None:
        super().__init__(message)
        self.finding = finding


class RefusalError(ValueError):
    """A check found that no right number can be given. `finding` says why."""

    def __init__(self, message: str = "", finding: Finding | None = None) -> None:
        super().__init__(message)
        self.finding = finding


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def config_context(*, ignore: str | Iterable[str] | None = None) -> Iterator[None]:
    """Take the data as given, where the named checks would act or refuse.

    The setting holds in the calling thread, and in the workers that the package starts from it.

    Parameters
    ----------
    ignore : str or list of str, optional
        Codes from the manual's table. They replace those of an enclosing context, which stay in
        force if this is None.

    Examples
    --------
    Here -999 is a true result, and no code for a failed run:

    >>> import numpy as np
    >>> from sensest import Kuiper, config_context
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> y = np.where(X[:, 0] > 0.9, -999, X[:, 1])
    >>> with config_context(ignore=["failure_code"]):
    ...     measure = Kuiper().fit(X, y)
    >>> measure.n_samples_
    500
    """
    if ignore is None:
        ignore = _ignored.get()
    codes = frozenset([ignore] if isinstance(ignore, str) else ignore)
    unknown = sorted(map(str, codes - CODES))
    if unknown:
        raise ValueError(
            f"There is no check with the code {first_few(unknown)} to ignore. The codes are "
            f"{', '.join(sorted(CODES))}."
        )
    with _setting(_ignored, codes):
        yield


def ignored_codes() -> frozenset[str]:
    return _ignored.get()


def also_ignoring(codes: Iterable[str]) -> AbstractContextManager[None]:
    return config_context(ignore=_ignored.get().union(codes))


def is_ignored(code: str) -> bool:
    """A check that acts asks this first, so that the user can have the data taken as given."""
    return code in _ignored.get()


@contextmanager
def collect_warnings() -> Iterator[list[Finding]]:
    """Collect this thread's findings, so that they reach no warning and no enclosing fit."""
    findings: list[Finding] = []
    with _setting(_records, (findings,)), _setting(_warns, False):
        yield findings


def records_findings(fit: Fit) -> Fit:
    """Make a `fit` set `findings_` and `notes_` from all that is found while it runs.

    The fit that the user called then puts the results in the outputs' shape. Any fit inside it or
    inside `collect_warnings` leaves them with one row an output, as the package reads them.
    """

    @wraps(fit)
    def recording(self: Any, *args: Any, **kwargs: Any) -> Any:
        findings: list[Finding] = []
        with _setting(_records, (*_records.get(), findings)):
            fit(self, *args, **kwargs)
        self.findings_ = findings
        notes = [finding.message for finding in findings] + getattr(self, "notes_", [])
        self.notes_ = list(dict.fromkeys(notes))
        if not _records.get():
            self.shape_outputs()
        return self

    return cast(Fit, recording)


def announce(finding: Finding) -> None:
    """Record a finding, and warn of it at the first caller outside the package."""
    if is_ignored(finding.code):
        return
    is_new = not any(finding in record for record in _records.get())
    for record in _records.get():
        if finding not in record:
            record.append(finding)
    if _warns.get() and finding.is_warning and is_new:
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_globals.get("__name__", "").startswith("sensest."):
            frame, level = frame.f_back, level + 1
        warnings.warn(SensitivityWarning(finding.message, finding), stacklevel=level)


def _names(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(map(str, labels))


def warn(
    code: str,
    message: str,
    action: Action = "none",
    *,
    columns: Iterable[Any] = (),
    outputs: Iterable[Any] = (),
) -> None:
    """Record a finding, and issue it as a `SensitivityWarning`."""
    announce(Finding(code, message, action, _names(columns), _names(outputs)))


def note(
    code: str,
    message: str,
    action: Action = "none",
    *,
    columns: Iterable[Any] = (),
    outputs: Iterable[Any] = (),
) -> None:
    """Record a finding that is too ordinary for a warning."""
    announce(Finding(code, message, action, _names(columns), _names(outputs), is_warning=False))


def refuse(
    code: str, message: str, *, columns: Iterable[Any] = (), outputs: Iterable[Any] = ()
) -> None:
    """Raise a `RefusalError`, unless the user has asked to ignore this code."""
    if not is_ignored(code):
        finding = Finding(code, message, "refused", _names(columns), _names(outputs))
        raise RefusalError(
            f'{message} To take the data as given, use config_context(ignore=["{code}"]).', finding
        )
