"""Experience rating by formula and maximum likelihood, in the style of statsmodels.

The public interface is what ``__all__`` lists here and in ``datasets``, ``plots`` and ``pricing``.
Everything else is private, and may change.
"""

from credfit import _startup as _startup  # first: the other imports take a second
from credfit import datasets, plots, pricing
from credfit.compound.compound import Compound
from credfit.compound.multi_peril import MultiPeril
from credfit.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    CredfitError,
    CredfitWarning,
    DataError,
    DataWarning,
    FitError,
    IdentificationWarning,
)
from credfit.files.reader import read_portfolio
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.frequency.mvnb import MVNB
from credfit.frequency.poisson_glm import PoissonGLM
from credfit.frequency.poisson_glmm import PoissonGLMM
from credfit.linear.buhlmann_straub import BuhlmannStraub
from credfit.linear.common_effects import CommonEffects
from credfit.linear.hachemeister import Hachemeister
from credfit.linear.hierarchical import Hierarchical
from credfit.loading.load import load
from credfit.loading.read_rates import read_rates
from credfit.rates.rate_book import RateBook
from credfit.rates.rate_table import RateTable
from credfit.results.results import Results
from credfit.severity.gamma_glm import GammaGLM
from credfit.severity.gamma_glmm import GammaGLMM
from credfit.severity.mvgb2 import MVGB2
from credfit.severity.mvgp import MVGP
from credfit.switching.regime_switching import RegimeSwitching
from credfit.tweedie.tweedie_glm import TweedieGLM
from credfit.validation.balance import actual_vs_expected
from credfit.validation.criteria import compare
from credfit.validation.rolling import backtest
from credfit.validation.scores import validate
from credfit.validation.split import holdout_split
from credfit.version import VERSION

__version__ = VERSION

__all__ = [
    "MVGB2",
    "MVGP",
    "MVNB",
    "BoundaryWarning",
    "BuhlmannStraub",
    "CommonEffects",
    "Compound",
    "ConvergenceWarning",
    "CredfitError",
    "CredfitWarning",
    "DataError",
    "DataWarning",
    "DynamicMVNB",
    "FitError",
    "GammaGLM",
    "GammaGLMM",
    "Hachemeister",
    "Hierarchical",
    "IdentificationWarning",
    "MultiPeril",
    "PoissonGLM",
    "PoissonGLMM",
    "RateBook",
    "RateTable",
    "RegimeSwitching",
    "Results",
    "TweedieGLM",
    "actual_vs_expected",
    "backtest",
    "compare",
    "datasets",
    "holdout_split",
    "load",
    "plots",
    "pricing",
    "read_portfolio",
    "read_rates",
    "validate",
]
