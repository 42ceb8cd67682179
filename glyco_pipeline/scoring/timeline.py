"""What an alarm would come to at each slot of one patient, so that many can be tried quickly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_beyond, is_prediction_slot
from glyco_pipeline.scoring import events
from glyco_pipeline.settings.sections import Preparation, Scoring

IN_TIME, AT_ALL, FALSE = range(3)  # the order of the three counts


@dataclass(frozen=True)
class Timeline:
    """What is true of each slot of a patient's grid, whatever the decisions."""

    rules: Scoring
    starts: np.ndarray  # of the scored episodes
    is_open: np.ndarray  # an alarm could sound here
    is_false: np.ndarray  # and would be false
    lead: np.ndarray  # slots until the next episode starts

    @property
    def is_followed(self) -> np.ndarray:
        """An episode starts within the longest lead."""
        return self.lead <= self.rules.max_lead_slots

    @property
    def is_known(self) -> np.ndarray:
        """An alarm could sound here, and would be either followed by an episode or false."""
        return self.is_open & (self.is_followed | self.is_false)

    def count(self, is_on: np.ndarray) -> np.ndarray:
        """False alarms, then the episodes warned with at least 1, 2, ... slots of notice."""
        alarms = events.sound_alarms(self.is_open & is_on, self.rules.snooze_slots)
        leads = events.earliest_leads(self.starts, alarms, self.rules.max_lead_slots)
        counts = np.bincount(leads, minlength=self.rules.max_lead_slots + 1)[::-1].cumsum()[::-1]
        counts[0] = np.count_nonzero(self.is_false[alarms])
        return counts

    def three_counts(self, is_on: np.ndarray) -> np.ndarray:
        """Episodes warned in time, episodes warned at all, and false alarms."""
        return self.count(is_on)[[self.rules.min_lead_slots, 1, 0]]


def timeline_of(
    slots: pd.DataFrame,
    event: str,
    preparation: Preparation,
    rules: Scoring,
    is_predicted: np.ndarray | None = None,
) -> Timeline:
    """`is_predicted` is for an alarm that runs at only some of the prediction slots."""
    truth, everywhere = slots["truth_mg_dl"].to_numpy(), np.arange(len(slots))
    beyond = is_beyond(truth, event, preparation)
    if is_predicted is None:
        is_predicted = is_prediction_slot(slots)
    starts, ends = events.find_episodes(beyond, rules.run_slots)
    is_open = events.alarm_opportunities(is_predicted, beyond, starts, ends)
    is_scored = events.is_scored(starts, is_open, rules)
    following = np.repeat(
        np.append(starts, np.iinfo(np.int32).max), np.diff(starts, prepend=0, append=len(slots))
    )
    lead, with_truth = following - everywhere, np.cumsum(~np.isnan(truth))
    truth_ahead = with_truth.take(everywhere + rules.max_lead_slots, mode="clip") - with_truth
    is_false = (lead > rules.max_lead_slots) & (truth_ahead >= rules.false_alarm_truth_slots)
    return Timeline(rules, starts[is_scored], is_open, is_false, lead)
