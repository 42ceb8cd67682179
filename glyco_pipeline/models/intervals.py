"""What may come instead of a point forecast: an interval, and the chance of a low.

Small networks answer yes-or-no questions from the forecast and the person's past: will the reading
be under this multiple of the forecast? The answers make a distribution function. It is calibrated
on forecasts that were not trained on, and then by how each person's own last weeks turned out.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from glyco_pipeline.prepare import history
from glyco_pipeline.settings.sections import SLOT_MIN, SLOTS_PER_DAY, Preparation
from glyco_pipeline.store.model_files import Arrays

RANGES_MG_DL = (70, 90, 120, 150, 180, 250)  # of the current reading; each begins a range
IN_A_GAP = len(RANGES_MG_DL) + 1  # the range of a slot that has no reading
_LEVELS = expit(np.linspace(-5, 5, 13))  # the quantiles of the errors that are asked about
# Questions about these distances from the low limit are only trained on, so that lows weigh more.
_AROUND_THE_LIMIT = np.array([-10, 0, 10, 20])
_MEMBERS, _UNITS, _EPOCHS, _PENALTY = 4, 48, 6, 0.3
_INPUT = "from."  # begins the name of an input's weights, so that a stored model finds its own
_MOST_ROWS = 120_000
_PRIOR_ROWS = 3000  # a range with this many is calibrated half by its own rows, and half by all
_SPARSE_STEP = 3  # slots between the readings of a 15-minute sensor
_REMEMBERED_SLOTS = 14 * SLOTS_PER_DAY
_PRIOR_MISSES, _PRIOR_MISSES_IN_RANGE, _PRIOR_LOWS = 10, 5, 10


def range_of(readings: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(readings), IN_A_GAP, np.searchsorted(RANGES_MG_DL, readings, "right"))


@dataclass(frozen=True)
class Forecasts:
    """One person's point forecasts for one horizon."""

    readings: pd.Series  # by time, for every slot; NaN where there is none
    at: np.ndarray  # the slots at which they are made, in order, and none before the first reading
    mg_dl: np.ndarray
    horizon_min: int

    @property
    def known_at(self) -> np.ndarray:
        return self.at + self.horizon_min // SLOT_MIN

    @property
    def outcomes(self) -> np.ndarray:
        return self.readings.shift(-self.horizon_min // SLOT_MIN).to_numpy(float)[self.at]

    @property
    def centre(self) -> np.ndarray:
        """Errors are ratios to this, so it must be positive whatever a model says."""
        return self.mg_dl.astype(float).clip(20, 600)

    @property
    def ranges(self) -> np.ndarray:
        return range_of(self.readings.to_numpy(float)[self.at])

    def only(self, rows: np.ndarray) -> "Forecasts":
        return replace(self, at=self.at[rows], mg_dl=self.mg_dl[rows])


def tails(values: np.ndarray, level: float) -> np.ndarray:
    """The order statistics that hold a further value with at least this chance."""
    rank = max(int((len(values) + 1) * (1 - level) / 2 + 1e-9), 1)
    return np.sort(values)[[rank - 1, -rank]]


def input_table(forecasts: Forecasts, limits: Preparation) -> pd.DataFrame:
    """A row for each forecast: the past as of the last reading, and the forecast itself."""
    observed, centre = forecasts.readings.reset_index(drop=True), forecasts.centre
    past = (
        history.recent_features(observed, limits)
        | history.hours_features(observed, limits)
        | history.personal_features(observed, limits)
        | history.clock_features(pd.Series(forecasts.readings.index))
    )
    age = history.slots_since(observed.notna()).to_numpy()[forecasts.at].astype(int)
    last = forecasts.at - age
    columns = {name: values.to_numpy()[last] for name, values in past.items()} | {
        "forecast_level": np.log(centre / 130) / 0.35,
        "forecast_change": np.log(centre / observed.to_numpy()[last]) / 0.1,
        "forecast_from_low": history.from_limit(centre - limits.hypo_mg_dl, "hypo"),
        "age": np.log1p(age),
    }
    return pd.DataFrame(columns).fillna(0)


def _examples(
    forecasts: Forecasts, limits: Preparation, most: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Some are seen again as a 15-minute sensor would show them, as the cohort may have none."""
    rows = np.flatnonzero(~np.isnan(forecasts.outcomes))
    rows = np.sort(rng.permutation(rows)[:most])
    readings = forecasts.readings
    sparse = readings.where(np.arange(len(readings)) % _SPARSE_STEP == 0)
    again = rows[sparse.notna().to_numpy()[forecasts.at[rows]]]
    frames = [
        input_table(replace(forecasts.only(some), readings=shown), limits)
        .astype(np.float32)
        .assign(row=some, is_real=shown is readings)
        for some, shown in ((rows, readings), (again, sparse))
    ]
    table = pd.concat(frames).sort_values("row", kind="stable")
    facts = {"outcome": forecasts.outcomes, "centre": forecasts.centre, "range": forecasts.ranges}
    return table.assign(**{name: values[table["row"]] for name, values in facts.items()})


def _fit_member(inputs: np.ndarray, names: list[str], answers: np.ndarray, seed: int) -> Arrays:
    network = MLPClassifier(
        (_UNITS,),
        alpha=_PENALTY,
        batch_size=min(int(np.clip(len(inputs) // 100, 32, 256)), len(inputs)),
        learning_rate_init=0.002,
        max_iter=_EPOCHS,
        random_state=seed,
    )
    # For good, since a filter for the while is undone by the threads of other folds.
    warnings.filterwarnings("ignore", rf".*Maximum iterations \({_EPOCHS}\)", ConvergenceWarning)
    network.fit(inputs, answers)
    (first, last), (hidden_biases, output_biases) = network.coefs_, network.intercepts_
    by_name = {_INPUT + name: weights for name, weights in zip(names, first, strict=True)}
    return by_name | {
        "hidden_biases": hidden_biases,
        "output_weights": last,
        "output_biases": output_biases,
    }


def _log_odds(model: Arrays, member: int, table: pd.DataFrame) -> np.ndarray:
    """[rows, questions]: about each of `log_ratios`, then about the low limit."""
    names = [key.removeprefix(_INPUT) for key in model if key.startswith(_INPUT)]
    weights = np.stack([model[_INPUT + name][member] for name in names])
    hidden = table[names].to_numpy() @ weights + model["hidden_biases"][member]
    return hidden.clip(min=0) @ model["output_weights"][member] + model["output_biases"][member]


def _curves(log_odds: np.ndarray) -> np.ndarray:
    """Each row's distribution function at `log_ratios`, as log odds that strictly rise."""
    return np.sort(log_odds[:, : len(_LEVELS)], axis=1) + 1e-3 * np.arange(len(_LEVELS))


def _along(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """`np.interp` for a curve in each row. Past its ends a curve goes on at its mean slope."""
    xs, ys = np.broadcast_arrays(xs, ys)
    rows, inside = np.arange(len(x)), x.clip(xs[:, 0], xs[:, -1])
    left = (xs[:, 1:-1] < inside[:, None]).sum(axis=1)

    def slope(first: Any, last: Any) -> np.ndarray:
        return (ys[rows, last] - ys[rows, first]) / (xs[rows, last] - xs[rows, first])

    within = ys[rows, left] + (inside - xs[rows, left]) * slope(left, left + 1)
    return within + (x - inside) * slope(0, -1)


def _low_log_odds(
    model: Arrays, curves: np.ndarray, centre: np.ndarray, limits: Preparation
) -> np.ndarray:
    return _along(np.log(_limit(limits) / centre), model["log_ratios"], curves)


def _limit(limits: Preparation) -> float:
    """Readings are whole numbers, so "under the limit" begins half a unit below it."""
    return limits.hypo_mg_dl - 0.5


def _excess(happened: Any, expected: Any, prior: float) -> Any:
    """What to add to the log odds of something rare. `prior` cases that went to plan steady it."""
    return np.log((happened + prior) / (expected + prior))


def fit_distribution(
    people: list[Forecasts],
    is_unseen: list[np.ndarray],
    limits: Preparation,
    level: float,
    seed: int,
) -> Arrays:
    """`is_unseen` marks each person's forecasts that the point model was not fitted to."""
    rng, frames = np.random.default_rng(seed), []
    for forecasts, flags in zip(people, is_unseen, strict=True):
        examples = _examples(forecasts, limits, max(_MOST_ROWS // len(people), _MEMBERS), rng)
        frames.append(examples.assign(is_unseen=flags[examples["row"]]))
    table = pd.concat(frames)
    names = list(table.columns[: table.columns.get_loc("row")])
    inputs, outcome, centre = (table[key].to_numpy() for key in (names, "outcome", "centre"))
    errors = np.log(outcome / centre)
    apart = 1e-4 * logit(_LEVELS)  # even if all errors are equal
    log_ratios = np.quantile(errors, _LEVELS) + apart
    answers = np.hstack(
        [errors[:, None] < log_ratios, outcome[:, None] < _limit(limits) + _AROUND_THE_LIMIT]
    )
    # The rows are by person and time, so a member leaves out people, or one person's days.
    left_out_by = np.arange(len(table)) * _MEMBERS // len(table)
    members = [
        _fit_member(inputs[rows], names, answers[rows], int(rng.integers(2**31)))
        for rows in (left_out_by != at for at in range(_MEMBERS))
    ]
    model = {name: np.stack([member[name] for member in members]) for name in members[0]}
    model["log_ratios"] = log_ratios
    curves = _curves(
        np.vstack([_log_odds(model, at, table[left_out_by == at]) for at in range(_MEMBERS)])
    )

    # Split conformal. Lows are too rare among the unseen alone, so all rows say how the ranges
    # differ, and the unseen how much further out the bounds must lie.
    places, is_real = _along(errors, log_ratios, curves), table["is_real"].to_numpy()
    by_range = [places[is_real & (table["range"] == at)] for at in range(IN_A_GAP + 1)]
    usual, unseen = tails(places[is_real], level), places[is_real & table["is_unseen"]]
    bounds = [
        np.average([tails(some, level), usual], 0, [len(some), _PRIOR_ROWS]) if len(some) else usual
        for some in by_range
    ]
    chances = expit(_low_log_odds(model, curves, centre, limits))[is_real]
    lows = np.sum(outcome[is_real] < limits.hypo_mg_dl)
    return model | {
        "bound_log_odds": np.array(bounds) + (tails(unseen, level) - usual if len(unseen) else 0),
        "low_shift": np.array(_excess(lows, chances.sum(), _PRIOR_LOWS)),
    }


def _past_excess(
    forecasts: Forecasts, happened: np.ndarray, expected: Any, counts: np.ndarray, prior: float
) -> np.ndarray:
    """At each forecast, over those of the last weeks that count and whose outcome is in."""
    first, last = (
        np.searchsorted(forecasts.known_at, forecasts.at - back, side="right")
        for back in (_REMEMBERED_SLOTS, 0)
    )
    sums = (np.append(0, np.cumsum(values * counts)) for values in (happened, expected))
    happened, expected = (total[last] - total[first] for total in sums)
    return _excess(happened, expected, prior)


def _own_bound(forecasts: Forecasts, places: np.ndarray, bound: np.ndarray, tail: float) -> Any:
    """An upper bound, moved by how often this person passed it: at all, then in each range."""
    is_known, ranges = ~np.isnan(places), forecasts.ranges
    for _ in range(2):  # one step falls short where the bound is far off
        bound = bound + _past_excess(forecasts, places > bound, tail, is_known, _PRIOR_MISSES)
    for at in np.unique(ranges):
        counts = is_known & (ranges == at)
        excess = _past_excess(forecasts, places > bound, tail, counts, _PRIOR_MISSES_IN_RANGE)
        bound = np.where(ranges == at, bound + excess, bound)
    return bound


def describe(
    model: Arrays, forecasts: Forecasts, limits: Preparation, level: float
) -> dict[str, np.ndarray]:
    """`lower_mg_dl`, `upper_mg_dl` and `probability_hypo` of each forecast."""
    inputs, members = input_table(forecasts, limits), range(len(model["hidden_biases"]))
    curves = _curves(np.mean([_log_odds(model, at, inputs) for at in members], axis=0))
    centre, outcomes, tail = forecasts.centre, forecasts.outcomes, (1 - level) / 2

    low = _low_log_odds(model, curves, centre, limits) + model["low_shift"]
    was_low, is_known = outcomes < limits.hypo_mg_dl, ~np.isnan(outcomes)
    chance = expit(low + _past_excess(forecasts, was_low, expit(low), is_known, _PRIOR_LOWS))

    log_ratios = model["log_ratios"]
    places = _along(np.log(outcomes / centre), log_ratios, curves)
    usual = model["bound_log_odds"][forecasts.ranges].T
    bounds = (
        side * _own_bound(forecasts, side * places, side * bound, tail)
        for side, bound in zip((-1, 1), usual, strict=True)
    )
    lower, upper = (centre * np.exp(_along(bound, curves, log_ratios)) for bound in bounds)
    # The interval reaches under the limit exactly when a low is likelier than its tail.
    limit = _limit(limits)
    lower = np.where(chance > tail, lower.clip(max=limit), lower.clip(min=limit))
    return {
        "lower_mg_dl": np.fmin(lower, forecasts.mg_dl),
        "upper_mg_dl": np.fmax(upper, forecasts.mg_dl),
        "probability_hypo": chance,
    }
