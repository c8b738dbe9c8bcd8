"""The table of every operation that credfit can evaluate without running the user's Python.

The formula compiler and the interpreter look an operation up here by its spelling: an operator
such as "+", a function such as "np.log", or a method such as ".clip". These spellings appear in
saved models, so none may ever be removed.
"""

from credfit.formula.operations import choices, conversions, numeric, transforms
from credfit.formula.operations.operation import Operation

OPERATIONS: dict[str, Operation] = {
    spelling: operation
    for module in (numeric, choices, conversions, transforms)
    for operation in module.OPERATIONS
    for spelling in operation.spellings
}
