"""Checks on the arms of an experiment."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from scipy import special

from ssinference.checks import Checks
from ssinference.core.balance import mean_and_variance
from ssinference.engine.fit import Fit, GroupFit
from ssinference.errors import listing
from ssinference.means.arms import Arms

_ARMS_DIFFER_PVALUE = 1e-3
_TOO_FEW_CLUSTERS, _FEW_CLUSTERS = 5, 10
_SOUNDS_LIKE_CONTROL = re.compile(
    r"(?<![a-z])(controls?|ctrl|ctl|placebo|sham|untreated|baseline|comparison|hold.?out|"
    r"wait.?list|no.?treatment|usual.?care|standard.?care|status.?quo|none|"
    r"old|current|existing|original)(?![a-z])",
    re.IGNORECASE,
)


def control_passed_over(fit: Fit) -> Iterator[str]:
    """Report an arm with a control's name, when another became the control by sorting first."""
    arms, control = Arms.of(fit.labeled)
    named = [arm for arm in arms if _SOUNDS_LIKE_CONTROL.search(str(arm))]
    if named and control not in named and fit.specification.control is None:
        yield (
            f"The arm {control!r} is taken as the control, because it comes first, and not "
            f"{named[0]!r}. So the effects may have the opposite sign to what you expect. Pass "
            f"control={named[0]!r}, or control={control!r} to keep them as they are."
        )


def _arms_with_clusters(fit: Fit, least: int, most: int) -> Iterator[str]:
    for group, regression, place in fit.regressions():
        clusters = group.sample.design.clusters
        if clusters is None or regression.arm is None:
            continue
        count = len(np.unique(clusters[regression.rows]))
        if least <= count < most and count < group.sample.design.unit_count:
            advice = 'Use fit(cov_type="CR3"), and compare'
            yield (
                f"The labeled rows{place} lie in only {count} clusters. Their variance rests on "
                "those alone, so the interval is probably too short. "
                f"{advice if not fit.arguments.cov_type.is_jackknife else 'Compare'} it with a "
                f"t interval on {count - 1} degrees of freedom, or label more of its clusters."
            )


def arm_of_few_clusters(fit: Fit) -> Iterator[str]:
    """Report arms with so few clusters that no covariance type can be trusted."""
    return _arms_with_clusters(fit, 0, _TOO_FEW_CLUSTERS)


def arm_of_rather_few_clusters(fit: Fit) -> Iterator[str]:
    """Report arms with more clusters than that, but still few."""
    return _arms_with_clusters(fit, _TOO_FEW_CLUSTERS, _FEW_CLUSTERS)


def covariate_after_treatment(fit: Fit) -> Iterator[str]:
    """Report covariates that differ between the arms by more than chance."""
    level, pvalues = _ARMS_DIFFER_PVALUE, fit.arm_pvalues
    on_all_rows = [name for name, pvalue in pvalues.items() if pvalue < level / len(pvalues)]
    found = {g.labeled.place: _unequal_terms(g, level / len(fit.groups)) for g in fit.groups}
    for place, terms in (found if any(found.values()) else {"": on_all_rows}).items():
        if terms:
            yield (
                f"{listing(terms)} differs between the arms{place} by more than "
                "chance. If it was measured after treatment, adjusting for it removes part of the "
                "effect: take it out of the formula, or if it is a machine's guess at the outcome, "
                "use SSMean with by= on the arms. Otherwise check that the arms were assigned at "
                "random, and pass the clusters if whole clusters were assigned."
            )


def _unequal_terms(group: GroupFit, level: float) -> list[str]:
    """Compare each arm with the rest on each column, by Welch's test with Bonferroni's bound."""
    sample, regressions = group.sample, group.estimand.regressions
    columns, clusters = group.compared_columns(), sample.design.clusters
    values, pvalues = sample.features[:, columns], []
    # The pooled variance is the surer one for a rare or skewed column, and Welch's otherwise.
    pooled = mean_and_variance(values, sample.design)[1]
    for regression in regressions[len(regressions) == 2 :]:
        inside = np.zeros(len(values), bool)
        inside[regression.rows] = True
        sides = [(values[rows], sample.design.take(rows)) for rows in (inside, ~inside)]
        (first, first_variance), (second, second_variance) = (mean_and_variance(*s) for s in sides)
        variance = first_variance + second_variance
        if clusters is None:
            variance = np.maximum(variance, pooled / (inside.mean() * (1 - inside.mean())))
        units = min(design.unit_count for _, design in sides)
        statistics = np.abs(first - second) / np.sqrt(np.maximum(variance, 1e-12 * pooled))
        pvalues.append(2 * special.stdtr(units - 1, -statistics))
    unequal = (np.array(pvalues) < level / max(np.size(pvalues), 1)).any(axis=0)
    return list(dict.fromkeys(group.estimand.features.map.terms[i] for i in columns[unequal]))


CHECKS = Checks(
    warnings=(control_passed_over, arm_of_few_clusters, covariate_after_treatment),
    notes=(arm_of_rather_few_clusters,),
)
