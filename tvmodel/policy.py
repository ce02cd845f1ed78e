"""A rule for whom to treat, read from a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Bools
from tvmodel.report.fit import findings
from tvmodel.report.fit.frames import policy_frame
from tvmodel.report.text import paragraph
from tvmodel.summary.effects import Estimate, Segment
from tvmodel.summary.placing import PlacedRows
from tvmodel.summary.policy import Decision


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """Treat each segment whose own effect, in the `better` direction, is above the cost."""

    _decision: Decision

    @property
    def segments(self) -> list[Segment]:
        """The fit's segments that are to be treated."""
        return self._decision.segments(treated=True)

    @property
    def share(self) -> float:
        """The part of the data's rows that they hold."""
        return self._decision.share

    @property
    def gain(self) -> Estimate:
        """What the rule gains over treating everyone, costs included, for each row of the data.

        It is in the metric's own units, also in a relative fit, and above zero is good.
        """
        return self._decision.gain

    def predict(self, frame: Any) -> Bools:
        """Whether to treat each row. One that is in no segment goes by its predicted effect."""
        decision, summary = self._decision, self._decision.summary
        rows = PlacedRows.of(summary, frame)
        usual = np.nansum([own.control * own.share for own in summary.segments])
        treated = decision.worth(rows.effects() * (usual if summary.relative else 1.0)) > 0
        for segment, own in zip(summary.segments, decision.treated, strict=True):
            treated[rows.in_segment(segment)] = own
        return treated

    def to_frame(self) -> pd.DataFrame:
        """One row for each of the fit's segments, with whether to `treat` it."""
        return policy_frame(self._decision)

    def __repr__(self) -> str:
        return "\n".join(paragraph(" ".join(findings.policy(self._decision))))
