"""The remedies that warnings share, so that one which has been applied can be taken out again.

A fit keeps its warnings as text, in its notes and in its saved file. The sentence `CALIBRATE`
therefore stands in the files of earlier releases too, and must keep its wording.
"""

import re

CALIBRATE = "Price with results.calibrate(data)."
USE_DYNAMIC = "Use DynamicMVNB if the claims come in spells, since old claims fade in it."

_CALIBRATE_PATTERN = re.compile(r" ?Price with results\.calibrate\(data\)(, which tempers them)?\.")


def without_advice_to_calibrate(message: str) -> str:
    """Return the message without the sentence that tells the reader to calibrate."""
    return _CALIBRATE_PATTERN.sub("", message)
