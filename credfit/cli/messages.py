"""The library's messages, with its keywords spelt as the options that a command has."""

import re
from collections.abc import Collection

_PHRASES = {
    r"results\.calibrate\(data\)": "credfit fit --calibrate",
    r"fixed=\{'\w+_exponent'.*?\}": "--exponents 1 1",
    r"exponents with fixed=": "exponents with --exponents",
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
)
_KEYWORD = re.compile(rf"(?<![\w'(])({_KEYWORDS})=('.*?')?")
_SENTENCE, _ALTERNATIVE = re.compile(r"(?<=[.?]) (?=[A-Z])"), re.compile(r"([,;] or )")


def _option(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _without_advice(sentence: str, keywords: Collection[str], is_cause: bool) -> str:
    """Without the alternatives that need a keyword which the command lacks."""
    first, *rest = _ALTERNATIVE.split(sentence.removesuffix("."))

    def is_open(clause: str) -> bool:
        return all(found[1] in keywords for found in _KEYWORD.finditer(clause))

    if not is_open(first) and not is_cause:
        return ""
    kept = (
        joint + text for joint, text in zip(rest[::2], rest[1::2], strict=True) if is_open(text)
    )
    return first + "".join(kept) + "." * sentence.endswith(".")


def reworded(message: str, keywords: Collection[str]) -> str:
    """``keywords`` are the names of the command's options."""
    for phrase, wording in _PHRASES.items():
        message = re.sub(phrase, wording, message)
    if "frequency_model" in keywords:
        message = message.replace("Use DynamicMVNB", "Use --frequency-model DynamicMVNB")
    sentences = enumerate(_SENTENCE.split(message))
    text = " ".join(filter(None, (_without_advice(s, keywords, i == 0) for i, s in sentences)))

    def spelt(found: re.Match[str]) -> str:
        name = _option(found[1]) if found[1] in keywords else found[1]
        return f"{name} {found[2]}" if found[2] else name

    return _KEYWORD.sub(spelt, text).strip()
