"""The codes of the findings. The manual's table says what is done for each."""

CODES = frozenset(
    {
        # Values
        "constant_output",
        "class_labels",
        "extreme_values",
        "failure_code",
        "linked_gaps",
        "many_classes",
        "omitted_rows",
        "rare_categories",
        "text_numbers",
        # Rows
        "aliasing",
        "blocks",
        "chosen_runs",
        "design",
        "few_groups",
        "few_rows",
        "grid",
        "replicates",
        "series",
        "uneven_weights",
        # Regressions and surrogates
        "collinear",
        "coverage",
        "dependent_inputs",
        "fitted_model",
        "identifier",
        "leak",
        "plain_measure",
        "poor_fit",
        "search_limit",
        "unstable_surrogate",
        "unused_weights",
        # Designs and models
        "basic_bootstrap",
        "changed_model",
        "edited_results",
        "failed_runs",
        "jumps",
        "linked_failures",
        "misaligned",
        "noise",
        "rare_event",
        "rounding",
        "tied_column",
        "unbounded_input",
        "wrong_distribution",
    }
)
