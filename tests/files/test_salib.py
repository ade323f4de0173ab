import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensest import Nataf, from_salib

PROBLEM = {
    "num_vars": 7,
    "names": list("abcdefg"),
    "dists": ["unif", "logunif", "norm", "lognorm", "triang", "truncnorm", "weibull"],
    "bounds": [[2, 6], [1, 100], [3, 2], [1, 0.5], [2, 6, 0.25], [1, 9, 5, 2], [2, 3, 1]],
}


def supports(arguments):
    return {name: d.support() for name, d in arguments["distributions"].items()}


def test_each_distribution_gets_its_parameters():
    a, b, c, d, e, f, g = from_salib(PROBLEM)["distributions"].values()
    found = [a.ppf(0.25), b.median(), c.std(), d.median(), e.mean(), f.ppf(1), g.mean()]
    assert_allclose(found, [3, 10, 2, np.e, 11 / 3, 9, 1 + 1.5 * np.sqrt(np.pi)])


def test_quantiles_equal_salibs():
    util = pytest.importorskip("SALib.util")
    points = np.random.default_rng(0).random((20, 7))
    ours = [
        d.ppf(u)
        for d, u in zip(from_salib(PROBLEM)["distributions"].values(), points.T, strict=True)
    ]
    assert_allclose(np.transpose(ours), util.scale_samples(points, dict(PROBLEM)))


def test_groups_keep_the_order_of_first_appearance():
    problem = {"names": list("abc"), "bounds": [[0, 1]] * 3}
    assert "feature_groups" not in from_salib(problem | {"groups": list("abc")})
    groups = from_salib(problem | {"groups": ["z", "y", "z"]})["feature_groups"]
    assert list(groups.items()) == [("z", ["a", "c"]), ("y", ["b"])]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("é -1.5 2 G\nb 0 1000 NA unif\nc 0 1 G\n", "utf-8"),
        ("# name low high\r\n\r\n é   -1.5\t2 G # metres\r\nb 0 1e3\r\nc 0 1 G", "utf-8-sig"),
        ('"é", -1.5, 2, G\nb,0,1.0D+03,,\n,,,,\nc,0,1,G,unif\n', "cp1252"),
        ("é;-1,5;2;G\nb;0;1000;NA\nc;0;1;G\n", "utf-16"),
    ],
)
def test_a_parameter_file_as_people_save_it(tmp_path, text, encoding):
    path = tmp_path / "inputs.txt"
    path.write_bytes(text.encode(encoding))
    arguments = from_salib(path)
    assert supports(arguments) == {"é": (-1.5, 2), "b": (0, 1000), "c": (0, 1)}
    assert from_salib(str(path))["feature_groups"] == {"G": ["é", "c"], "b": ["b"]}
    assert Nataf(arguments["distributions"]).sample(4).shape == (4, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name low high\na 0 1", "Line 1.*start it with #"),
        ("a 0 1\nb 0", "Line 2"),
        ("a;0;1,000", "Line 1"),
        ("a;0;2.500\nb;0,5;1", "Line 1.*thousands"),
        ("a 0 1 norm", "Put NA before it"),
        ("a 0 1 NA gauss", "distribution of 'a' must be one of"),
        ("a 1 0", "bounds of 'a'.*low, high"),
        ("a 0 1 NA truncnorm", "low, high, mean, sd"),
        ("a 0 1\na 0 2", "'a' repeat"),
        ("# nothing", "no input"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "inputs.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        from_salib(tmp_path / "inputs.txt")


@pytest.mark.parametrize("change", [{"num_vars": 3}, {"names": ["a"]}, {"dists": ["unif"]}])
def test_lists_of_different_lengths_are_refused(change):
    with pytest.raises(ValueError, match="bounds"):
        from_salib(PROBLEM | change)
