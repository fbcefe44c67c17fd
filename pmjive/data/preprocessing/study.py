"""What `person=`, `time=` and `site=` add: trends in time, sites, and kernels over visits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.trends import Trend
from pmjive.data.reading import visit_times
from pmjive.data.subjects import visits as reading
from pmjive.data.subjects.visits import Visits
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """What was learnt from `person=`, `time=` and `site=`, to be applied to new rows alike."""

    repeated: bool  # whether people were given
    time_format: str | None  # None without times
    sites: pd.Index
    trend: Trend  # in the time
    #: In the time since a person's first visit, where people start at different times.
    course: Trend
    #: The mean and standard deviation of the time since a person's first visit, and the median
    #: length of follow-up. They are 0 if nobody was seen at two times.
    follow_up: Array
    constant: Array  # (all features): those that never change within people
    first_year: int | None = None  # of the hundred that two-digit years in the times mean
    baseline: float | None = None  # the time of most people's first visit, if they have the same

    @property
    def arguments(self) -> list[str]:
        given = self.repeated, self.time_format is not None, len(self.sites) > 0
        return [name for name, there in zip(reading.ARGUMENTS, given, strict=True) if there]

    @property
    def in_days(self) -> bool:
        """Whether the times were dates or durations."""
        return self.time_format not in (None, visit_times.NUMBER)

    def sites_alone(self, n_features: int) -> "StudyDesign":
        """A study of independent rows at the same sites."""
        no_trend = Trend.of(np.zeros(1))
        constant = np.zeros(n_features, dtype=bool)
        return StudyDesign(False, None, self.sites, no_trend, no_trend, np.zeros(3), constant)

    def read_times(self, values: pd.Series) -> Array:
        """Further times of the study's kind, as numbers."""
        assert self.time_format is not None
        times = visit_times.read(values, self.time_format, self.first_year)
        visit_times.warn_of_codes(times, self.time_format, self.trend.knots)
        return times

    @property
    def levels(self) -> tuple[str, ...]:
        """The parts that add up to a score. A feature's residual has the same."""
        return ("person",) * self.repeated + ("slope", "drift") * self.changes + ("visit",)

    @property
    def changes(self) -> bool:
        return bool(self.follow_up[1])

    @property
    def trend_terms(self) -> list[str]:
        trends = {"time": self.trend, "follow-up": self.course}
        return [
            f"{name}[{i + 1}]"
            for name, trend in trends.items()
            for i in range(trend.contrasts.shape[1])
        ]

    def trends_at(self, visits: Visits) -> Array:
        """(row, term), for the `trend_terms`."""
        return np.hstack([self.trend.at(visits.time), self.course.at(visits.elapsed)])

    def since_baseline(self, visits: Visits) -> Array:
        """(row): from the study's baseline, or else from each person's own first visit.

        So a person in a trial who missed the baseline is not taken to have started later.
        """
        return visits.elapsed if self.baseline is None else visits.time - self.baseline

    def kernels(self, elapsed: Array) -> Array:
        """(..., level, visit, visit), for the times since people's first visits (..., visit).

        A level is constant, a slope is linear in time, a drift is the process of Ornstein and
        Uhlenbeck with the correlation ``exp(-|t - t'| / median follow-up)``, and the rest is
        independent between visits. Each has the variance 1, on average over the study's rows.
        """
        first = elapsed[..., :, None]
        second = elapsed[..., None, :]
        mean, sd, span = self.follow_up
        constant = np.ones(np.broadcast_shapes(first.shape, second.shape))
        kernels = {"person": constant, "visit": constant * np.eye(elapsed.shape[-1])}
        if self.changes:
            kernels["slope"] = (first - mean) * (second - mean) / sd**2
            kernels["drift"] = np.exp(-abs(first - second) / span)
        return np.stack([kernels[level] for level in self.levels], axis=-3)

    def once(self, values: Array, visits: Visits, labels: Any, kept: Array) -> Array:
        """The `kept` features with only each person's first value of those that are constant.

        The rows' `labels` decide between visits at the same time, so that their order does not.
        """
        columns = np.flatnonzero(self.constant[kept])
        if len(columns):
            order = np.lexsort((labels.map(str), visits.time))
            cells = np.ix_(order, columns)
            seen = pd.DataFrame(~np.isnan(values[cells])).groupby(visits.person[order]).cumsum()
            values[cells] = np.where(seen > 1, np.nan, values[cells])
        return values
