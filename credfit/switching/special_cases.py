"""The special cases of a switching model. Fewer regimes are one, but not one that can be tested."""

from dataclasses import replace

from credfit.experience_rating.fit import Fit
from credfit.numerics.features import POLICYHOLDERS, Feature, response_law
from credfit.switching.laws import SwitchingLaw

_REGIMES = (
    "The number of regimes has no likelihood-ratio test: the parameters of a regime that the "
    "smaller model lacks have no meaning in it, so the ratio has no standard null distribution. "
    "Compare by BIC with compare, or on held-out rows with validate."
)


def switching_features(fit: Fit, law: SwitchingLaw) -> list[Feature]:
    parameters, fixed, calendar = {p.name: p for p in fit.parameters}, fit.held, fit.schema.calendar
    found = [
        Feature("regimes", "the number of regimes", law.regimes, 1, caveat=_REGIMES),
        response_law(fit.requirements.outcome.name),
        Feature("shared", "shared", fit.options["shared"]),
        Feature("time", "time", getattr(calendar, "name", None), among=POLICYHOLDERS),
    ]
    own = law.features(parameters, fixed)
    for j in range(1, law.regimes + 1):
        ways_in = ("switch", f"pi_{j}", *(f"p_{k}{j}" for k in range(1, law.regimes + 1) if k != j))
        for name in parameters.keys() & {f"mean_{j}", f"kappa_{j}", f"phi_{j}"}:
            plain = 1.0 if name.startswith("phi") else None  # the exponential
            needs = ways_in if j > 1 else ()
            own.append(Feature.of(name, parameters[name], fixed, plain=plain, needs=needs))
    own.sort(key=lambda feature: feature.name)
    return found + [replace(f, caveat=_REGIMES, is_fatal=True) for f in own]
