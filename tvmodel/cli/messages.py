"""The library's messages and notes, in the command's terms."""

from __future__ import annotations

import re

from tvmodel.cli.arguments import FLAGS

_REWORDED = {
    "give their counts and variances to tv.aggregates": "name their --count and --var",
    "adjust=True": "--adjust-covariates",
    "covariate=": "The covariate ",
    "verbatim=True": "--verbatim",
    "per='unit'": "--per unit",
    "to keep to max_effects": "to keep to --max-effects",
    "method='paper'": "--method paper",
    "yearfirst=True": "--yearfirst",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "pass levels=[...] in order, or declare it with tv.nominal": (
        "list them, as in --ordinal NAME=A,B,C or --cyclic NAME=A,B,C"
    ),
}


def as_flags(message: str) -> str:
    """A library message, with its arguments spelt as this command's flags."""
    for library, command in _REWORDED.items():
        message = message.replace(library, command)
    names = "|".join(FLAGS)
    arguments = rf"""(?<!\w)('[^']*'|"[^"]*")|(?<![\w'"-])({names})=|`({names})`"""

    def flag(found: re.Match[str]) -> str:
        """Quoted text is the user's own, such as a folder named `arm=A`."""
        return found[1] or (f"{FLAGS[found[2]]} " if found[2] else FLAGS[found[3]])

    return re.sub(arguments, flag, message)
