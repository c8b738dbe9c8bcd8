"""The estimation of credibility terms and smooths, which are together called penalised terms.

A term j has coefficients b_j with the penalty b_j' S_j b_j / (2 variance_j), so it is a normal
random effect. `fitting` is the entry point, and `iteration` is the place to start reading.

- `coordinates` and `information` put the penalties and the Hessian into a convenient form;
- `working_model` finds the coefficients, and `variances` the variances, for a quadratic likelihood;
- `monotone` keeps curves to their shapes, and `pearson` finds a GLM's dispersion;
- `laplace` and `step` move the structural parameters, such as a policyholder's variance;
- `progress` says when the iteration has converged or stalled;
- `uncertainty`, `covariance` and `estimates` turn the end of the iteration into results;
- `glm_bias` widens some standard errors of a gamma or Tweedie GLM;
- `thin_ends` warns of a curve whose end rests on few rows.
"""
