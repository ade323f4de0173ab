"""Sphinx settings. Build the site with `python -m sphinx -W docs docs/_build`."""

import sensest

project = "sensest"
release = sensest.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator, SelectorMixin, TransformerMixin, OneToOneFeatureMixin, "
    "RegressorMixin, _SetOutputMixin, _MetadataRequester, dict, tuple, BaseException",
    "exclude-members": "capabilities, output_weights, replicate, resampling_plan, "
    "set_fit_request, set_predict_request, set_score_request, test_independence",
}
