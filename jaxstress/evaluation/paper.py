"""The switches that copy a paper's protocol. Each lets a test subject or a later sample in.

Nothing else in the package does, so a run with any of them is labelled, and its model is not saved.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxstress.errors import InputError, choose

if TYPE_CHECKING:
    from jaxstress.evaluation.splits import Split
    from jaxstress.features.table import FeatureTable

# What each does, to follow "It".
SWITCHES = {
    "whole-recording": "normalises each person by all of their recorded time",
    "whole-baseline": "normalises each person by all of their rest, and scores that rest too",
    "stop-on-test": "stops training, and makes any search's choice, by the test subjects' scores",
    "fit-on-everyone": "fits the scaler, and any stress index, on the test subjects too",
}
NORMALISING = ("whole-recording", "whole-baseline")


@dataclass(frozen=True)
class PaperProtocol:
    """The `switches` that are on. Without any it is false, and changes nothing."""

    switches: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Sequence[str]) -> "PaperProtocol":
        for name in names:
            choose("paper_protocol", name, SWITCHES)
        if len(both := [name for name in NORMALISING if name in names]) > 1:
            raise InputError(f"A person is normalised once. Choose one of {', '.join(both)}.")
        return cls(tuple(name for name in SWITCHES if name in names))

    def __bool__(self) -> bool:
        return bool(self.switches)

    @property
    def normalises(self) -> bool:
        """Whether `normalised` takes the place of a calibration."""
        return any(name in self.switches for name in NORMALISING)

    @property
    def stops_on_test(self) -> bool:
        return "stop-on-test" in self.switches

    @property
    def fits_on_everyone(self) -> bool:
        return "fit-on-everyone" in self.switches

    def describe(self) -> str:
        done = "; it ".join(SWITCHES[name] for name in self.switches)
        return f"This run copies a paper's protocol, and holds for no new person. It {done}."

    def validating(self, split: "Split") -> "Split":
        """The split as it is trained on. Stopping on the test slices frees any that validated."""
        if not self.stops_on_test:
            return split
        return replace(split, train=split.train | split.validate, validate=split.test)

    def normalised(self, table: "FeatureTable", method: str) -> "FeatureTable":
        """The table with each person's baseline, by a `Calibration`'s method."""
        from jaxstress.features.calibration import rest_of, with_baselines

        if "whole-baseline" in self.switches:
            own = [rest_of(table, subject) for subject in range(len(table.subjects))]
        else:
            own = [(table.subject == n) & ~table.extra for n in range(len(table.subjects))]
        return with_baselines(table, [np.flatnonzero(each) for each in own], method)
