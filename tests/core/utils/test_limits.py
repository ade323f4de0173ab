"""An option that is far too large is refused at once, by name."""

import pytest

import sensest as s
from sensest.core.utils._parallel import _cgroup_limits

PROBLEM = s.datasets.ishigami()
X, y = PROBLEM.sample(64, random_state=0)
STUDY = {"model": PROBLEM.function, "distributions": PROBLEM.marginals}
KINDS = (s.Sobol, s.SobolDecomposition, s.ShapleyEffects, s.Morris, s.DGSM)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["fit", "make_design"])
def test_n_base(kind, method):
    measure = kind(**STUDY, n_base=2**40)
    with pytest.raises(ValueError, match=r"GB of memory.*Lower n_base"):
        getattr(measure, method)()
    assert measure.design_size().n_rows > 2**40


@pytest.mark.parametrize(
    ("option", "call"),
    [
        ("n_resamples", lambda: s.Bootstrap(s.Delta(), n_resamples=10**9).fit(X, y)),
        ("n_resamples", lambda: s.convergence_curve(s.Delta(), X, y, n_resamples=10**9)),
        ("n_resamples", lambda: s.analyze(X, y, n_resamples=10**9)),
        ("n_permutations", lambda: s.PermutationTest(s.Delta(), n_permutations=10**9).fit(X, y)),
        ("n_candidates", lambda: s.Morris(**STUDY, n_candidates=10**6).fit()),
        ("n_candidates", lambda: s.Morris(**STUDY, n_candidates=10**6).make_design()),
        ("n", lambda: PROBLEM.sample(2**40)),
        ("n", lambda: s.Nataf(PROBLEM.marginals).sample(2**40)),
        (
            "max_runs",
            lambda: s.run_until_converged(s.Delta(), **STUDY, max_runs=2**40, sampler="lhs"),
        ),
        (
            "n_start",
            lambda: s.run_until_converged(s.Delta(), **STUDY, max_runs=2**41, n_start=2**40),
        ),
    ],
)
def test_other_options(option, call):
    with pytest.raises(ValueError, match=rf"Lower {option}\b"):
        call()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_job(line, file, tmp_path):
    files = {
        "proc/self/cgroup": f"5:cpu:/other\n{line}\n",
        f"sys/fs/cgroup/{file}": "4000\n",
        "sys/fs/cgroup/slurm/memory.max": "max\n",
        "sys/fs/cgroup/other/memory.max": "1\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_cgroup_limits(tmp_path)) == [4000]
