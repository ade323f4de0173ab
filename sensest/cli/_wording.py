"""Say a remedy in the command's flags, where the library says it in Python's arguments."""

import re

_FLAGS = {
    r'config_context\(ignore=\["(\w+)"\]\)': r"--ignore \1",
    r'nan_policy="keep"': "--keep-gaps",
    r"noisy=True": "--noisy",
    r"groups= with": "--group and a column with",
    r'(target_type=|target_type to )"categorical"': "--categorical with its name",
    r"\bn_base\b(?!=)": "--n-base",
    r"pass step=(\S+?)\.$": r"make the design with --step \1.",
    r"Sobol\(\)\.fit\(X, y\) gives it from these runs": "leave out --measure to get it",
    r'with model="precomputed"': "through --inputs and --method",
    r'model="auto" \(--method sample\)': "--method sample",
    r"outputs=\[\.\.\.\]": "--name",
    r"make_design\(\)": "the design",
    r" The runs are in this error's \.design and \.outputs\.": "",
}
# The reader of tables also offers flags that only `analyze` has.
_IN_RUN = {
    r"Pass --exclude .+?, or pass --categorical .+?['\"]\.": "Correct it.",
    r" If the values are labels, pass --categorical .+?['\"]\.": "",
    r",? or (pass )?--categorical .+?['\"]\.": ".",
    r"Correct it, pass --na": "Correct it, or pass --na",
}


def in_flags(message: str, *, is_run: bool = False) -> str:
    for python, flag in (_FLAGS | _IN_RUN if is_run else _FLAGS).items():
        message = re.sub(python, flag, message)
    return message
