"""The description of a `RegimeSwitching` fit by which the likelihood-ratio test checks nesting.

A `Feature` is one way in which models can differ, such as a parameter or an option. Its leading
arguments are its name, its label in messages, the value at which it is held (None if it is
estimated), and its ``plain`` value, which stands for it in a model that lacks it. One model
contains another if it estimates each feature, or holds it at the other's value.

A model with fewer regimes is a special case too, but not one that can be tested: the parameters of
the extra regime are not identified under that null hypothesis (Davies 1977).
"""

from dataclasses import replace

from credfit.experience_rating.fit import Fit
from credfit.numerics.features import POLICYHOLDERS, Feature, response_law
from credfit.numerics.parameters import Parameter, Values
from credfit.switching.laws import SwitchingLaw

_NO_TEST_OF_REGIMES = (
    "The number of regimes has no likelihood-ratio test: the parameters of a regime that the "
    "smaller model lacks have no meaning in it, so the ratio has no standard null distribution. "
    "Compare by BIC with compare, or on held-out rows with validate."
)


def _regime_features(
    number: int, n_regimes: int, parameters: dict[str, Parameter], fixed: Values
) -> list[Feature]:
    """Describe the parameters of one regime, which is counted from 1.

    Those of a regime after the first matter only if it can be entered. That ``needs`` a given
    switching law (the feature "switch"), or a probability of starting in it or of moving to it.
    """
    ways_in: tuple[str, ...] = ()
    if number > 1:
        moves = [f"p_{origin}{number}" for origin in range(1, n_regimes + 1) if origin != number]
        ways_in = ("switch", f"pi_{number}", *moves)
    features = []
    # The exponential family, which has no phi, is the gamma family at phi = 1.
    for stem, value_if_absent in (("mean", None), ("kappa", None), ("phi", 1.0)):
        name = f"{stem}_{number}"
        if name in parameters:
            features.append(
                Feature.of(name, parameters[name], fixed, plain=value_if_absent, needs=ways_in)
            )
    return features


def switching_features(fit: Fit, law: SwitchingLaw) -> list[Feature]:
    """Return the features of a fit: its options, and then its parameters by name.

    The test is refused (``is_fatal``) if it would involve a parameter that has no meaning in the
    smaller model.
    """
    time_column = getattr(fit.schema.calendar, "name", None)
    of_options = [
        Feature("regimes", "the number of regimes", law.n_regimes, 1, caveat=_NO_TEST_OF_REGIMES),
        response_law(fit.requirements.outcome.name),
        Feature("shared", "shared", fit.options["shared"]),
        Feature("time", "time", time_column, among=POLICYHOLDERS),
    ]
    parameters = {parameter.name: parameter for parameter in fit.parameters}
    of_parameters = law.features(parameters, fit.fixed_values)
    for number in range(1, law.n_regimes + 1):
        of_parameters += _regime_features(number, law.n_regimes, parameters, fit.fixed_values)
    of_parameters.sort(key=lambda feature: feature.name)
    return of_options + [
        replace(feature, caveat=_NO_TEST_OF_REGIMES, is_fatal=True) for feature in of_parameters
    ]
