"""What a model-based measure can do before any run is made."""

from copy import copy, deepcopy
from typing import Any, ClassVar, Self

from sklearn.utils import Tags

from ..core import (
    Measure,
    Sampling,
    Seed,
    Table,
    check_choice,
    check_flag,
    check_inputs_finite,
    check_integer,
    read_table,
    warn,
)
from ..designs import DesignSize, FrameLayout, Inputs, Scheme, match_frozen
from ..distributions import SAMPLERS, Joint, is_learned, read_distributions, sampler_generator
from ..execution import (
    RESPONSE_METHODS,
    Journal,
    RefusesFittedModel,
    check_model,
    is_estimator,
    is_precomputed,
    needs_training,
    open_journal,
)


class Planner(RefusesFittedModel, Measure):
    """Reads the options and the inputs, and makes the design of a subclass's `Scheme`."""

    #: Whether it takes ``model="auto"``.
    _takes_tables: ClassVar[bool] = False
    _inputs: Inputs

    model: Any
    distributions: Any
    n_base: int
    sampler: str
    vectorized: bool
    batch_size: int | None
    response_method: str
    random_state: Seed
    journal: Any
    check_noise: bool

    def _scheme(self) -> Scheme:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = needs_training(self.model) or isinstance(self.model, str)
        return tags

    def __sklearn_clone__(self) -> Self:
        bare = copy(self)
        bare.distributions = None
        twin = super(Planner, bare).__sklearn_clone__()
        twin.distributions = deepcopy(self.distributions)  # a cloned Nataf would forget its fit
        return twin

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_base", self.n_base, 2)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_flag("vectorized", self.vectorized)
        check_integer("batch_size", self.batch_size, 1, also=[None])
        check_choice("response_method", self.response_method, RESPONSE_METHODS)
        check_model(self.model, self.response_method, takes_tables=self._takes_tables)
        check_flag("check_noise", self.check_noise)
        self._open_journal()

    def _open_journal(self) -> Journal | None:
        return open_journal(self.journal, self.model)

    def _seed(self, *, keep: bool) -> Seed:
        journal = self._open_journal()
        return self.random_state if journal is None else journal.seed(self.random_state, keep=keep)

    def _read_table(self, X: Any) -> Table | None:
        if X is None:
            return None
        table = read_table(X)
        check_inputs_finite(table, self.nan_policy, may_keep="keep" in self._nan_policies)
        return table

    def _read_joint(self, table: Table | None, sampling: Sampling | None) -> Joint:
        keep_gaps = self.nan_policy == "keep"
        return read_distributions(self.distributions, table, sampling, keep_gaps=keep_gaps)

    def _read_inputs(self, X: Any, table: Table | None, sampling: Sampling | None = None) -> Inputs:
        joint = self._read_joint(table, sampling)
        layout = FrameLayout.of(X) if is_estimator(self.model) else None
        if is_estimator(self.model) and not needs_training(self.model):
            joint, layout = match_frozen(self.model, joint, layout)
        return self._scheme().inputs(joint, layout, learned=self.distributions is None)

    def _planned_inputs(self, X: Any) -> Inputs:
        self._check_options()
        if X is None and is_learned(self.distributions) and self.__sklearn_is_fitted__():
            return self._inputs
        return self._read_inputs(X, self._read_table(X))

    def design_size(self, X: Any = None) -> DesignSize:
        """Count the model runs, with no design built.

        Parameters
        ----------
        X : array-like or data frame, optional
            A sample of the inputs, if their distribution is to be learned.

        Returns
        -------
        n_rows : int
        block_size : int
            The number of adjacent rows that belong to one base point.
        """
        inputs = self._planned_inputs(X)
        block_size = self._scheme().block_size(inputs)
        return DesignSize(int(self.n_base) * block_size, block_size)

    def make_design(self, X: Any = None) -> Any:
        """The rows to run. This changes no state, not even that of a random generator.

        With the same seed, a larger `n_base` starts with the same rows, except with
        ``sampler="lhs"`` or `n_candidates`.

        Parameters
        ----------
        X : array-like or data frame, optional
            A sample of the inputs, if their distribution is to be learned.

        Returns
        -------
        ndarray or data frame of shape (n_rows, n_features)
            Floats; objects if a category is text; a frame for a model that was trained on one.
        """
        inputs = self._planned_inputs(X)
        if is_precomputed(self.model) and is_learned(self.distributions) and inputs.linked_columns:
            warn(
                "dependent_inputs",
                "The inputs in X depend on each other, and the design can be analysed only with "
                "the very distribution that it was made with. Before you run it, pass "
                "distributions=Nataf().fit(X), here and in the analysis.",
            )
        scheme = self._scheme()
        scheme.check_size(inputs, values_per_row=len(inputs.joint))
        design = scheme.make(
            inputs, sampler_generator(deepcopy(self._seed(keep=False)), self.sampler)
        )
        return inputs.present(design.rows())
