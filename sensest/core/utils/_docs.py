"""Docstring passages that many estimators share, so that each is written once."""

import re
from collections.abc import Callable
from textwrap import dedent, indent
from typing import TypeVar

Documented = TypeVar("Documented", bound=type)

_PASSAGES = {
    "data_parameters": """
        categorical_features : "from_dtype", or list of names or numbers, or mask
            Numeric columns to treat as unordered categories. Text, boolean and categorical
            columns always are.
        target_type : {"auto", "categorical", "numeric"}, default="auto"
            With "auto", text, booleans and categorical dtypes are classes, and numbers are numeric.
        """,
    "common_parameters": """
        max_features : int or float, optional
            `transform` keeps at most this many columns, or this fraction of them.
        threshold : float, optional
            `transform` keeps the columns whose importance is at least this.
        nan_policy : {"raise", "omit", "keep"}, default="raise"
            "omit" leaves missing values out, and only where they are needed. "keep", for
            given-data measures, makes a missing input a value of its own instead.
        multioutput : {"auto", "uniform_average", "variance_weighted"} or array, default="auto"
            How the outputs are combined. "auto" weights by variance for a variance-based measure,
            and equally for any other.
        n_jobs : int, optional
            The number of joblib workers. Results do not depend on it.
        verbose : int, default=0
            1 shows a progress bar.
        """,
    "common_attributes": """
        importances_ : ndarray of shape (n_features,)
            Larger is more important. Like every per-feature attribute, it has a twin with one
            row an output, here `output_importances_`.
        feature_importances_ : ndarray of shape (n_features,)
            `importances_` clipped at 0, for `SelectFromModel` and `RFE`.
        ranking_ : ndarray of shape (n_features,)
            1 is the most important. Equal importances share a rank.
        """,
}


def fill_docstring(**own_passages: str) -> Callable[[Documented], Documented]:
    """A class decorator that replaces each docstring line of the form `{name}` by a passage."""
    passages = _PASSAGES | own_passages

    def passage(match: re.Match[str]) -> str:
        return indent(dedent(passages[match[2]]).strip(), match[1])

    def fill(cls: Documented) -> Documented:
        if cls.__doc__:  # It is absent under python -OO.
            cls.__doc__ = re.sub(r"^( *)\{(\w+)\}$", passage, cls.__doc__, flags=re.MULTILINE)
        return cls

    return fill
