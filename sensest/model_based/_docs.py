"""Docstring passages that the model-based measures share."""

from ..core import fill_docstring

_MODELS = """
            A function maps an (n, n_features) array to n outputs, or to n rows of them. An
            estimator is cloned and trained on X and y; a frozen one is used as it is. With
            "precomputed", X is the design that was run and y its outputs."""

document = fill_docstring(
    model=f"""
        model : callable, Command, estimator, FrozenEstimator or "precomputed"{_MODELS}
        """,
    model_or_table=f"""
        model : "auto", callable, Command, estimator, FrozenEstimator or "precomputed"
            With "auto", the default, X and y are any table of runs, and `PolynomialChaos` or
            gradient boosting stands in for the model, whichever predicts held-out rows better. A
            polynomial of independent inputs gives exact indices, and needs no design.{_MODELS}
        """,
    model_parameters="""
        distributions : list, dict, Nataf or "independent", optional
            Frozen scipy distributions, by position or by name, or a `Nataf`. By default they
            are learned from X; "independent" learns the marginals only.
        n_base : int, default=1024
            The number of base points. A power of two suits Sobol' points best.
        sampler : {"sobol", "halton", "lhs", "random"}, default="sobol"
        vectorized : bool, default=True
            False calls a function with one row at a time.
        batch_size : int, optional
            The most rows in one call or task. By default there are at least 16 batches, and with
            `vectorized=False` up to 4,096.
        response_method : {"auto", "predict_proba", "decision_function", "predict"}
            "auto" takes the first of these that a classifier has. Predicted classes and
            clusters count as one indicator each.
        random_state : None, int, RandomState or Generator
            Seeds the design, and an estimator whose own `random_state` is None.
        journal : str or path, optional
            A file that stores each run as it ends. A later fit runs only the rows that it lacks,
            and with ``random_state=None`` uses the seed that it keeps. The journal of a model that
            has changed is refused; see `Journal`.
        check_noise : bool, default=True
            Where the results leave room for noise, run up to 8 rows again. If they differ, run the
            whole design again and correct for the noise; `DGSM` refuses instead. `design_`,
            `outputs_` and `n_evaluations_` leave the repeats out. For precomputed runs, the
            intervals' lower limits allow for noise that the runs do not rule out. A fit that
            resumes a journal makes one stored run again, to see that the model is the same.
        """,
    feature_groups="""
        feature_groups : dict of {name: [columns]}, optional
            Columns that vary together as one factor. Each gets its group's values, and
            `group_importances_` has one value a factor.
        """,
    variance_reduction="""
        variance_reduction : "auto" or bool, default="auto"
            Subtract the sampling error of a polynomial fitted to the runs, which costs no model
            run. "auto" does so for the outputs where it helps. Needs independent factors.
        """,
    model_attributes="""
        design_ : ndarray or data frame of shape (n_runs, n_features), or None
            The rows that were run, built each time it is asked for.
        outputs_ : ndarray of shape (n_runs,) or (n_runs, n_outputs), or None
        n_evaluations_ : int
            It is 0, and those two are None, where a table's indices needed no design.
        distributions_ : object
            What was given or learned, with its `normal_correlation`. It can be passed on as
            another measure's `distributions`.
        model_ : estimator
            The fitted model, if it is an estimator or "auto".
        model_score_ : float
            If it was trained here, its R² or accuracy on held-out rows. With "auto",
            `output_model_score_` has each output's R².
        unexplained_ : float
            Of a variance-based measure, the share of the variance that a model which is trained
            here or the regressions leave, and else 0. The indices are shares of the rest. For your
            own classifier it takes refits, so it is NaN here, and `fixing_curve` has it. It is
            NaN too if `model_score_` is.
        """,
)
