"""Tables and functions that the tests of SSStatistic share."""

import numpy as np
import pandas as pd

from ssinference import SSStatistic

GUESS = {"y": "y_llm"}


def population(size=1500, seed=0, firms=60):
    """Return rows with a numeric, a 0/1 and a text label, each beside a machine's prediction."""
    rng = np.random.default_rng(seed)
    firm = rng.integers(firms, size=size)
    of_firm = rng.normal(size=(2, firms))[:, firm]
    x = rng.normal(size=size)
    signal = x + of_firm[0] + rng.normal(size=size)
    y = signal + 0.5 * of_firm[1] + 0.5 * rng.normal(size=size)
    topics = np.array(["art", "law", "sport"])
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "x": x,
            "y": y,
            "y_llm": 1.1 * signal + 0.3,
            "event": 1 * (y > 0),
            "event_llm": 1 * (signal > 0.2),
            "topic": topics[np.digitize(y, [-1, 1])],
            "topic_llm": topics[np.digitize(signal, [-1, 1])],
            "firm": firm,
            "region": np.where(firm % 2, "north", "south"),
            "team": rng.integers(2, size=size),
            "w": rng.uniform(0.5, 2, size),
            "chance": np.where(signal > 0, 0.3, 0.1),
            "draw": rng.random(size),
        }
    )


def hidden(rows, chance=0.2):
    """Keep the gold-standard columns only on the rows that were drawn with this probability."""
    gold = ["y", "event", "topic"]
    return rows.assign(**{name: rows[name].where(rows.draw < chance) for name in gold})


ROWS = population()
TABLE = hidden(ROWS)
LABELED = ROWS[TABLE.y.notna()]
UNLABELED = ROWS[TABLE.y.isna()].drop(columns=["y", "event", "topic"])


def mean(rows, sample_weight=None):
    return np.average(rows["y"].to_numpy(), weights=sample_weight)


def model(function=mean, labeled=TABLE, unlabeled=None, **options):
    return SSStatistic(function, labeled, unlabeled, **({"predicted": GUESS, "reps": 50} | options))
