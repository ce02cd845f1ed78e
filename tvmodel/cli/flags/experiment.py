"""The flags of `fit` and `refit`."""

from __future__ import annotations

import argparse

ARGUMENTS = (
    *("outcome", "arm", "control", "treatment", "effect", "variance", "denominator", "unit"),
    *("adjust", "allocation", "strata", "propensity", "weight", "per", "cap", "var", "squares"),
    *("holdout", "max_effects", "resamples", "familywise", "quantile", "sequential", "cost"),
)
"""The library's arguments that have flags of the same name."""
RENAMED = {
    "n": "--count",
    "segment": "--segment",
    **dict.fromkeys(("mean", "total", "outcomes"), "--outcome"),
}

USAGE = "FILE --outcome COLUMN --arm COLUMN --control VALUE"
FIT_EXAMPLES = """examples:
  tvmodel fit ab.csv --outcome clicks --arm variant --control A --covariates country,age,day
  tvmodel fit ab.csv --outcome clicks,spend --arm variant --control A --covariates country,age \\
      --strata site --familywise --segment 'country=DE,FR;age=18..30' --html report.html
  tvmodel fit ab.csv --outcome spend --arm variant --control A --covariates country,age \\
      --adjust-covariates --sequential 200000 --cost 0.05
  tvmodel fit ab.parquet --outcome revenue --denominator visits --unit user --effect relative \\
      --arm variant --control A --covariates size,state --ordinal size=S,M,L \\
      --graph state=borders.csv --json fit.json"""
REFIT_EXAMPLES = """example:
  tvmodel refit fit.json rerun.csv --outcome clicks --arm variant --control A"""


def _cap(text: str) -> float | tuple[float | None, ...]:
    """One quantile, or two, of which one may be left out."""
    try:
        if "," in text:
            return tuple(float(own) if own.strip() else None for own in text.split(","))
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a quantile, or two") from None


def add_saved(command: argparse.ArgumentParser) -> None:
    """The fit to measure again."""
    command.add_argument("saved", metavar="FIT", help="a file that `tvmodel fit --json` wrote")


def add_experiment(command: argparse.ArgumentParser) -> None:
    """The metric, the arms and the design."""
    add = command.add_argument_group("experiment").add_argument
    add("--outcome", required=True, metavar="A[,B]", help="the metric, or several")
    add("--arm", required=True, metavar="COLUMN", help="which arm each row is in")
    add("--control", required=True, metavar="VALUE", help="the control arm")
    add("--treatment", metavar="VALUE[,VALUE]", help="default: each other arm in turn")
    add("--pool", action="store_true", help="take the treatments together, as one arm")
    add("--effect", choices=("absolute", "relative"), default="absolute", help="default: absolute")
    add("--denominator", metavar="COLUMN", help="makes the metric a ratio of sums")
    add("--unit", metavar="A[,B]", help="what was randomised, if not the row")
    add("--per", choices=("row", "unit"), default="row", help="a mean per row, or a total per unit")
    add("--cap", type=_cap, metavar="[LOW,]HIGH", help="cut off at quantiles, such as 0.01,0.99")
    add("--quantile", type=float, metavar="SHARE", help="compare this quantile, such as 0.95")
    add("--sequential", type=int, metavar="ROWS", help="the planned rows; you may then look daily")
    add("--better", choices=("higher", "lower"), default="higher", help="default: higher")
    add("--cost", type=float, metavar="AMOUNT", help="of treating a row; shows whom to treat")
    add("--adjust", action="append", metavar="A,B", help="pre-experiment columns (CUPED)")
    add("--allocation", type=float, metavar="SHARE", help="the planned share of treatment")
    add("--strata", metavar="A[,B]", help="within which the arms were randomised")
    add("--propensity", metavar="COLUMN", help="each row's chance of treatment")
    add("--weight", metavar="COLUMN", help="sampling weights")
    add(
        "--variance",
        choices=("moderated", "cell", "pooled"),
        default="moderated",
        help="default: moderated",
    )
    add = command.add_argument_group(
        "aggregated rows (with --count alone, --outcome is conversions, or their rate)"
    ).add_argument
    add("--count", metavar="COLUMN", help="the number of observations")
    add("--var", metavar="COLUMN", help="their sample variance; --outcome is their mean")
    add("--squares", metavar="COLUMN", help="their sum of squares; --outcome is their sum")


def add_search(command: argparse.ArgumentParser) -> None:
    """How effects are chosen."""
    add = command.add_argument_group("summary").add_argument
    add("--method", choices=("concise", "paper"), default="concise", help="default: concise")
    add("--holdout", type=float, metavar="SHARE", help="keep this share back, to measure effects")
    add("--max-effects", type=int, metavar="N", help="report at most this many")
    add("--resamples", type=int, default=0, metavar="N", help="say how often each effect recurs")
    add("--adjust-covariates", action="store_true", help="use the covariates for precision too")
    add("--familywise", action="store_true", help="hold --level over all metrics and arms")
    add(
        "--segment",
        action="append",
        metavar="A=X,Y[;B=LOW..HIGH]",
        help="measure this group as well; a range includes its ends",
    )
    command.set_defaults(order=2)


def add_table(command: argparse.ArgumentParser) -> None:
    """Which table the CSV holds."""
    command.add_argument(
        "--table",
        choices=("effects", "segments", "checks", "policy"),
        default="effects",
        help="what --csv writes (default: effects)",
    )
