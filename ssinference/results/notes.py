"""The summary's notes: each says what is wrong and what to do. Good data get none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssinference.errors import listing
from ssinference.estimation import Array
from ssinference.estimation.balance import Balance
from ssinference.estimation.covariance import covariance
from ssinference.results.estimates import Estimates
from ssinference.results.evidence import Evidence
from ssinference.results.report import Report

IMBALANCE_PVALUE = 1e-3
LEAST_GAIN = 1.01
SKEWNESS = 2.0
LABELS_PER_SQUARED_SKEWNESS = 200
FEW_CLUSTERS = {"cluster": 20, "CR3": 10}


@dataclass(frozen=True)
class StoredFindings:
    """Findings read from a file."""

    notes: list[str]
    balance: Balance | None


@dataclass(frozen=True)
class Findings:
    """The checks on a fit, made when first asked for so that `fit()` does not pay for them."""

    evidence: Evidence
    estimates: Estimates
    supervised: Estimates
    report: Report

    @cached_property
    def balance(self) -> Balance | None:
        """The balance test, where there are rows to compare."""
        return self.evidence.balance()

    @cached_property
    def notes(self) -> list[str]:
        """The warnings of the fit, then what the checks find."""
        checks = [self._imbalance, self._many_regressors, self._understated, self._no_gain]
        checks += [self._skewness, self._few_clusters]
        return [*self.evidence.notices, *(note for check in checks for note in check())]

    def _of(self, which: Array) -> str:
        names = self.estimates.names
        return "" if len(names) == 1 else f" for {listing(np.array(names)[which].tolist(), 3)}"

    def _imbalance(self) -> Iterator[str]:
        if self.balance is not None and self.balance.pvalue < IMBALANCE_PVALUE:
            arms = len(self.evidence.plans[0].regressions) > 1
            advice = "arms and labels were assigned" if arms else "labels were drawn"
            yield (
                "The labeled rows differ from the others in their covariates (balance test: p = "
                f"{max(self.balance.pvalue, 1e-300):.1g}), so the estimate may be biased. Check "
                f"that {advice} at random from the same population; if not evenly, pass "
                "label_prob= or the clusters."
            )

    def _many_regressors(self) -> Iterator[str]:
        if self.report.setting == "labels only" and len(self.evidence.plans[0].regressions) == 1:
            return
        fits = [working for plan in self.evidence.plans for working in plan.regressions]
        sizes = [(w.fit.regressors.rank - 1, len(w.target.responses)) for w in fits]
        p, n = max(sizes, key=lambda size: size[0] ** 2 / size[1])
        if p * p > n:
            clustered = self.report.clusters is not None
            advice = (
                "This covariance allows for that, but fewer terms may give a shorter interval."
                if self.report.cov_type in ("HC3", "CR3")
                else f'Use fit(cov_type="{"CR3" if clustered else "HC3"}") or fewer terms.'
            )
            yield (
                f"p = {p} exceeds sqrt(n) = {n**0.5:.1f}, beyond which the paper's interval is too "
                f"short. {advice}"
            )

    def _understated(self) -> Iterator[str]:
        evidence = self.evidence
        if self.report.cov_type != "nonrobust":
            return
        paper, robust = (
            np.einsum("ij,jk,ik->i", evidence.contrast, matrix, evidence.contrast, optimize=True)
            for matrix in (covariance(evidence.actual, kind) for kind in ("nonrobust", "HC3"))
        )
        ratio = np.sqrt(np.abs(robust) / np.where(paper > 0, paper, np.inf))
        ratio[self.estimates.bse < 1e-7 * self.supervised.bse] = 1  # an exact fit's rounding
        far_above = ratio > 1.1 + 1.5 / np.sqrt(self.estimates.nobs)  # beyond the ratio's own noise
        if far_above.any():
            yield (
                f"The HC3 standard error is {ratio.max() - 1:.0%} above the one shown"
                f"{self._of(far_above)}, so this interval is probably too short. Use "
                'fit(cov_type="HC3").'
            )

    def _no_gain(self) -> Iterator[str]:
        ours, theirs = np.diagonal(self.estimates.cov), np.diagonal(self.supervised.cov)
        if self.estimates is self.supervised or not any(p.stack.names for p in self.evidence.plans):
            return
        if theirs.any() and (theirs < LEAST_GAIN * ours)[theirs > 0].all():
            yield (
                "The adjustment bought nothing: the interval is hardly shorter, or longer, than "
                "the labels alone give. Use covariates that predict the response better, fewer "
                "terms, or more unlabeled rows."
            )

    def _skewness(self) -> Iterator[str]:
        if not self.evidence.of_means:
            return
        worst, binary = 0.0, False
        for group in self.evidence.actual:
            for solution in group.solutions:
                residuals, responses = solution.fit.residuals, solution.target.responses
                shares = solution.fit.regressors.shares
                spread = np.sqrt(shares @ residuals**2)
                real = spread > 1e-7 * responses.std(axis=0)
                skewness = shares @ (residuals / np.where(real, spread, np.inf)) ** 3
                for value, response in zip(skewness, responses.T, strict=True):
                    if (
                        abs(value) > abs(worst)
                        and len(response) < LABELS_PER_SQUARED_SKEWNESS * value**2
                    ):
                        worst, binary = value, bool(np.isin(response, (0, 1)).all())
        if abs(worst) > SKEWNESS:
            wilson = binary and self.estimates.trials is not None
            yield (
                f"The residuals are very skewed (skewness {worst:.1f}), so this interval may miss "
                f'on one side. Use conf_int(method="{"wilson" if wilson else "bootstrap"}").'
            )

    def _few_clusters(self) -> Iterator[str]:
        count, cov_type = self.estimates.df.min() + 1, self.report.cov_type
        if count < FEW_CLUSTERS.get(cov_type, 0):
            advice = 'Use fit(cov_type="CR3")' if cov_type == "cluster" else "Label more clusters"
            yield f"With only {count:.0f} labeled clusters this interval may be short. {advice}."
