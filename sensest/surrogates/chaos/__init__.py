"""A Bayesian polynomial chaos, and the orthonormal polynomials that it is built of."""

from ._chaos import Chaos, Variances
from ._fitting import DEGREES, Scale
from ._polynomials import missed_share
from ._posterior import TermRows
from ._terms import Basis, Term, evidence_for, products, strongest
