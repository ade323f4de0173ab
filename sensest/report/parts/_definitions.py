"""One line on each measure, with the work that introduced it."""

from typing import Any

_BY_CLASS = {
    "Delta": "how far knowing an input moves the output's density on average, from 0 to 1 "
    "(Borgonovo 2007; Plischke, Borgonovo and Smith 2013)",
    "KolmogorovSmirnov": "the largest gap between the output's distribution function with and "
    "without knowing an input, on average (Baucells and Borgonovo 2013)",
    "Kuiper": "the largest gap upward plus the largest downward between the output's distribution "
    "function with and without knowing an input, on average (Baucells and Borgonovo 2013)",
    "CramerVonMises": "the mean squared gap between the output's distribution function with and "
    "without knowing an input, scaled from 0 to 1 (Gamboa, Klein and Lagnoux 2018)",
    "CorrelationRatio": "the share of the output's variance that an input explains alone, which is "
    "its first-order index (Pearson 1905; Sobol' 1993)",
    "Wasserstein": "how far the output's distribution must be moved once an input is known, on "
    "average (Borgonovo, Figalli, Plischke and Savaré 2024)",
    "KullbackLeibler": "the information that an input gives about the output, as a mean divergence "
    "of densities (Kullback and Leibler 1951)",
    "HSIC": "dependence of any kind between an input and the output, measured with kernels "
    "(Gretton, Bousquet, Smola and Schölkopf 2005)",
    "DistanceCorrelation": "dependence of any kind between an input and the output, measured with "
    "distances, from 0 to 1 (Székely, Rizzo and Bakirov 2007)",
    "PolynomialSobol": "an input's share of the variance, from polynomial regressions (Most 2012)",
    "ValueOfInformation": "the expected gain from learning an input before deciding, in the "
    "output's units (Strong and Oakley 2013)",
    "Sobol": "the total index, or the share of the variance that an input takes part in, alone or "
    "with others; first_order is its share alone (Sobol' 1993; Homma and Saltelli 1996)",
    "SobolDecomposition": "the total index, or the share of the variance that an input takes part "
    "in, from a split of the variance over all sets of inputs (Sobol' 1993)",
    "ShapleyEffects": "an input's share of the variance, with interactions and dependence shared "
    "out fairly, so that the shares sum to 1 (Owen 2014)",
    "Morris": "mu_star, the mean size of the output's change per change in an input's quantile; mu "
    "keeps the sign, and sigma shows curvature or interactions (Morris 1991; Campolongo, Cariboni "
    "and Saltelli 2007)",
    "DGSM": "an upper bound on an input's total index, from the mean squared derivative (Sobol' "
    "and Kucherenko 2009)",
    "PermutationSobol": "the share of the predictions' variance that moves when a column is "
    "shuffled (Breiman 2001); total_order is what no other column can replace (Bénard, Da Veiga "
    "and Scornet 2022), and first_order what the column explains alone",
}
_LINEAR = {
    "src": "standardised regression coefficient",
    "pearson": "correlation with the output",
    "pcc": "partial correlation with the output, once the other inputs are allowed for",
}
_BY_LABEL = {
    "total_effect": "the share of the explained variance that is left when all other inputs are "
    "known, so it includes interactions; first_order is an input's share alone (Homma and Saltelli "
    "1996)",
    "shapley": "an input's share of the explained variance, with interactions and dependence "
    "shared out fairly, so that the shares sum to 1 (Owen 2014)",
    "loss_increase": "how far the model's score on y falls when a column is shuffled, in the "
    "score's units (Breiman 2001)",
}


def definition(label: str, measure: Any) -> str:
    """With no measure, the label is one of a report's own."""
    names = [base.__name__ for base in type(measure).__mro__]
    text = _BY_LABEL[label] if measure is None else _BY_CLASS.get(names[0])
    if names[0] == "LinearSensitivity":
        text = (
            f"the size of an input's {_LINEAR.get(measure.kind, 'linear effect')}"
            + ", on ranks" * bool(measure.rank)
            + " (Helton, Johnson, Sallaberry and Storlie 2006)"
        )
    return f"{label}: {text or f'the measure {names[0]}, which is not part of sensest'}."
