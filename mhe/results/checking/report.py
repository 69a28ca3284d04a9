"""The verdict on a run's tuning."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

Kind = Literal["bias", "size", "whiteness", "outliers", "noise", "failure"]


class Finding(NamedTuple):
    channel: str | None  # None if it is about all of them together
    kind: Kind
    text: str

    def __str__(self) -> str:
        return f"{self.channel or 'All channels'}: {self.text}."


@dataclass(frozen=True)
class Report:
    """Printing it gives what is off, and what to change."""

    findings: list[Finding]
    advice: list[str]
    readings: int  # that were judged
    unjudged: list[str]  # the channels with too few

    @property
    def consistent(self) -> bool:
        """Whether nothing speaks against the model and its Q and R."""
        return not self.findings

    def __bool__(self) -> bool:
        return self.consistent

    def __str__(self) -> str:
        if not self.readings:
            return "There are too few readings to judge the tuning."
        if self.consistent:
            lines = [
                f"The tuning is consistent with these {self.readings} readings: "
                "the prediction errors are unbiased, white and of the expected size."
            ]
        else:
            lines = [
                f"The tuning is not consistent with these {self.readings} readings, so do not trust its ±σ."
            ]
            lines += [f"  {finding}" for finding in self.findings]
            lines += ["What to change:", *(f"  {remedy}" for remedy in self.advice)]
        if self.unjudged:
            lines.append(f"Too few readings to judge: {', '.join(self.unjudged)}.")
        return "\n".join(lines)

    __repr__ = __str__
