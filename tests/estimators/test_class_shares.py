"""Shares of classes: `C(topic) ~ ...`."""

import numpy as np
import pandas as pd
import pytest
from samples import close, expects_guard, same

import ssinference
from ssinference import SSATE, SSOLS, DataError, DataWarning, SSMean, SSQuantile

TOPICS = ["crime", "economy", "health"]
ONE_BY_ONE = " + ".join(f"I(topic == {topic!r})" for topic in TOPICS)


@pytest.fixture
def texts(rows):
    rng = np.random.default_rng(1)
    topic = rng.choice(TOPICS, len(rows), p=[0.25, 0.45, 0.3])
    guess = np.where(rng.random(len(rows)) < 0.7, topic, rng.choice(TOPICS, len(rows)))
    return rows.assign(guess=guess, topic=pd.Series(topic).where(rows.index < 240))


def test_shares_are_the_post_stratified_ones(texts):
    results = SSMean.from_formula("C(topic) ~ C(guess)", texts).fit()
    within = pd.crosstab(texts.guess, texts.topic, normalize="index")
    assert list(results.params.index) == [f"topic[{topic}]" for topic in TOPICS]
    close(results.params, texts.guess.value_counts(normalize=True)[TOPICS] @ within)
    close(results.cov_params().sum(), np.zeros(3))
    assert results.predict(texts[:5]).shape == (5, 3)
    assert results.t_test("topic[economy] = topic[crime]").pvalue < 0.01
    assert results.ranks()["rank"]["topic[economy]"] == 1


@expects_guard
@pytest.mark.parametrize("options", [{}, {"by": "t"}, {"weights": "w"}, {"by": "t", "series": 2}])
@pytest.mark.parametrize("how", [("HC3",), ("CR3", {"groups": "site"})])
def test_shares_are_the_means_of_indicators(texts, options, how):
    shares = SSMean.from_formula("C(topic) ~ guess + x", texts, **options).fit(*how)
    same(shares, SSMean.from_formula(f"{ONE_BY_ONE} ~ guess + x", texts, **options).fit(*how))
    close(shares.params.sum(), len(shares.params) / 3)


def test_a_listed_class_with_no_label_gets_a_bound(texts, tmp_path):
    model = SSMean.from_formula("C(topic, levels=['sport', *TOPICS]) ~ guess", texts)
    with pytest.warns(DataWarning, match=r"topic\[sport\]"):
        model.fit().save(tmp_path / "shares.json")
    limits = ssinference.load(tmp_path / "shares.json").conf_int(method="guarded")
    close(limits.iloc[0], [0, 3 / 240], rtol=0.02)
    assert ((limits >= 0) & (limits <= 1)).all(axis=None)


def test_classes_may_be_numbers_or_be_compared_between_arms(texts):
    coded = texts.assign(topic=texts.topic.map(dict(zip(TOPICS, (1, 2, 3), strict=True))))
    assert SSMean.from_formula("C(topic) ~ guess", coded).fit().params.index[0] == "topic[1]"
    effects = SSATE.from_formula("C(topic) ~ x", texts[:240], treatment="t").fit()
    close(effects.params.sum(), 0)


def test_what_cannot_take_classes_says_so(texts):
    with pytest.raises(DataError, match=r"write C\(topic\)"):
        SSMean.from_formula("topic ~ guess", texts)
    with pytest.raises(DataError, match="sum to 1"):
        SSMean.from_formula("C(topic) ~ guess", texts, offset="x")
    with pytest.raises(DataError, match="set of classes"):
        SSQuantile.from_formula("C(topic) ~ guess", texts)
    with pytest.raises(DataError, match="set of classes"):
        SSOLS.from_formula("C(topic) ~ x", texts, auxiliary="guess")
