"""Reword the library's errors and warnings for a user of the command line.

The library's advice names Python keywords, as in "Pass decimal=','". Where the command has the
matching option, the keyword becomes that option: "Pass --decimal ','". Advice that needs a keyword
for which the command has no option is removed. ``options`` always holds the names of the running
command's options as argparse stores them, such as "na_values" for --na-values.
"""

import re
from collections.abc import Collection

# Each pattern of the library's advice is replaced by its wording for the command line.
_PHRASES = {
    r"results\.calibrate\(data\)": "credfit fit --calibrate",
    r"fixed=\{'\w+_exponent'.*?\}": "--exponents 1 1",
    r"exponents with fixed=": "exponents with --exponents",
    r"with the period, or": "with --time, or",
    r"match on a column that tells them apart as well": "name what tells them apart in --keys",
    r"pricing\.aggregate_claims\(.*?\)": "--claims and --cap",
    r"dayfirst=True or dayfirst=False": "--dayfirst or --no-dayfirst",
    r"\bdependence=True": "--dependence",
    r"\btext=\[(.*?)\]": r"--text \1",
    r"Use cov_type='cluster' or 'HC1', or MVNB": "Use MVNB",
    r"Add periods, or hold": "Add periods; or hold",
}
_KEYWORDS = (
    "sep|decimal|encoding|header|sheet|dayfirst|na_values|unseen|groups|time|exposure|until"
    "|fixed|cov_type|power|rebalance|counts|weights|offset|common|endog|maxiter|start_params|method"
    "|bands|tolerance|period|start|end|claim_date|report_date|development|cap_inflation|cap"
)
# Group 1 is the keyword, and group 2 its value if that is quoted. A keyword that follows an opening
# bracket or a quote belongs to a piece of Python or of a formula, and does not match.
_KEYWORD = re.compile(rf"(?<![\w'(])({_KEYWORDS})=('.*?')?")
_SENTENCE_BREAK = re.compile(r"(?<=[.?]) (?=[A-Z])")
_ALTERNATIVE_BREAK = re.compile(r"([,;] or )")  # The group makes split() keep the separators.


def _can_be_followed(clause: str, options: Collection[str]) -> bool:
    """Return whether the command has an option for every keyword in the clause."""
    return all(match[1] in options for match in _KEYWORD.finditer(clause))


def _drop_unusable_advice(sentence: str, options: Collection[str], is_first: bool) -> str:
    """Remove the alternatives, joined by ", or" or "; or", that the command's user cannot follow.

    If the opening clause cannot be followed, the result is empty. But a message's first sentence
    states the cause, so its opening clause always stays.
    """
    opening, *rest = _ALTERNATIVE_BREAK.split(sentence.removesuffix("."))
    if not is_first and not _can_be_followed(opening, options):
        return ""
    kept = opening
    for separator, alternative in zip(rest[::2], rest[1::2], strict=True):
        if _can_be_followed(alternative, options):
            kept += separator + alternative
    return f"{kept}." if sentence.endswith(".") else kept


def _spell_as_option(match: re.Match[str], options: Collection[str]) -> str:
    """Write a match of `_KEYWORD` as an option and its value, or without "--" if there is none."""
    keyword, value = match.groups()
    name = "--" + keyword.replace("_", "-") if keyword in options else keyword
    return f"{name} {value}" if value else name


def reworded(message: str, options: Collection[str]) -> str:
    """Return the message in terms of the command's options."""
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    if "frequency_model" in options:
        message = message.replace("Use DynamicMVNB", "Use --frequency-model DynamicMVNB")
    sentences = [
        _drop_unusable_advice(sentence, options, is_first=position == 0)
        for position, sentence in enumerate(_SENTENCE_BREAK.split(message))
    ]
    text = " ".join(sentence for sentence in sentences if sentence)
    return _KEYWORD.sub(lambda match: _spell_as_option(match, options), text).strip()
