"""Linear credibility: mixed models with normal effects, and the classical estimators."""
