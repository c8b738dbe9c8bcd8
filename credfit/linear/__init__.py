"""Linear credibility: mixed models with normal effects, and the classical moment estimators.

The public models are in `buhlmann_straub`, `hierarchical`, `hachemeister` and `common_effects`.
Each has a `Covariance`, in one of the modules named ``*_covariance``, which `likelihood` fits with
the matrix algebra in `algebra`. The fitted model computes its premiums in `ratings`.
"""
