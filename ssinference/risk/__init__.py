"""The risk of the semi-supervised mean, the labels that a goal needs, and how to spend a budget.

A risk here is the number of labeled rows times the mean squared error, so the sample mean's risk
is the variance of the response. Theorems are numbered as in Zhang, Brown and Cai,
"Semi-supervised inference: general theory and estimation of means".
"""

from ssinference.risk.budget import BudgetSplit, split_budget
from ssinference.risk.formulas import asymptotic_risk, gaussian_risk, oracle_risk
from ssinference.risk.planning import LabelPlan, plan_labels
from ssinference.risk.second_order import second_order_term

__all__ = [
    "BudgetSplit",
    "LabelPlan",
    "asymptotic_risk",
    "gaussian_risk",
    "oracle_risk",
    "plan_labels",
    "second_order_term",
    "split_budget",
]
