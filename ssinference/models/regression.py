"""Population regression coefficients, by least squares or a generalised linear model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssinference.design.features import Covariates, Stack
from ssinference.design.formula import Terms, caller_scope, columns_of
from ssinference.design.matrix import Design
from ssinference.design.working import Plan, Predictor
from ssinference.errors import DataError, listing
from ssinference.estimation import Array
from ssinference.estimation.coefficients import Equation, adjust, fit_equation, informations
from ssinference.estimation.core import Linearised, Solved, Target
from ssinference.estimation.sample import Sample
from ssinference.models.base import Group, Model, suffix
from ssinference.models.options import Options
from ssinference.models.requirements import require_rows
from ssinference.results.estimates import Estimates
from ssinference.tables.rows import Rows, Tally

_UNLIKE = 20  # times the labeled rows' information, in some direction
_FAMILIES = {
    "binomial": "Binomial",
    "logistic": "Binomial",
    "poisson": "Poisson",
    "gaussian": "Gaussian",
    "gamma": "Gamma",
}


class _ModelColumns:
    """The design whose coefficients are wanted."""

    def __init__(self, design: Design) -> None:
        self.design, self.names, self.terms = design, design.names, design.terms

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        self.design.fill(rows, out, tally)


class _FittedMean:
    """A GLM's own fitted mean, so that the working regression starts from it."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.names = self.terms = ["fitted mean"]

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        out[0] = self.equation.mean(earlier)


class _Controls:
    """Each coefficient's influence function, with the prediction in the response's place."""

    def __init__(self, equation: Equation, predictor: Predictor, names: list[str]) -> None:
        self.equation, self.predictor = equation, predictor
        self.names = self.terms = [f"control({name})" for name in names]

    def explained(self, features: Array) -> Array:
        return np.asarray(self.predictor(features)[0] - self.equation.mean(features))

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        np.multiply(self.equation.lever(earlier), self.explained(earlier), out=out)


class _InformationRoot:
    """Columns from whose sums the information of all rows is had."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.names = self.terms = ["information"] * len(equation.back)

    def write(self, rows: Rows, earlier: Array, out: Array, tally: Tally) -> None:
        out[...] = self.equation.information_root(earlier)


@dataclass(frozen=True)
class _Coefficients:
    names: list[str]
    equation: Equation
    targets: list[Target]
    controls: Array
    roots: Array


class _Regression(Model):
    _default_cov_type = "HC3"
    _of_means = False
    _family: Any = None

    def _start(
        self,
        tables: tuple[Any, Any],
        formula: str,
        auxiliary: str,
        options: Mapping[str, Any],
        scope: Mapping[str, Any],
    ) -> None:
        name, checked = type(self).__name__, Options.read(options)
        checked.refuse(
            f"with {name}, which needs the population's rows: pass population=", "population_means"
        )
        checked.refuse(
            f"with {name}. Put its values or predictions in auxiliary=", "offset", "learner"
        )
        if not isinstance(auxiliary, str):
            raise DataError(
                f'auxiliary must be terms in a string, as "pred + z", not {auxiliary!r}.'
            )
        parser = self._open(*tables, checked, scope)
        parsed, self._auxiliary = parser.formula(formula), auxiliary
        self._terms = parsed.rhs
        extra = Terms(parser.terms(auxiliary).terms)
        if set(columns_of(extra.expressions)) & set(columns_of(parsed.responses)):
            raise DataError("The response is in auxiliary=, but unlabeled rows do not have it.")
        self._learn(parsed, extra, parsed.rhs.expressions)

    def _prepare(self) -> None:
        labeled = self._labeled
        self._design = Design(self._terms, labeled.types, labeled.rows)
        if self._family is not None:
            _check_range(self._family, labeled.responses, self._responses[0])

    def _cautions_on(
        self, estimates: Estimates, plans: list[Plan], samples: list[Sample]
    ) -> Iterator[str]:
        for plan, sample in zip(plans, samples, strict=True):
            ratios = np.linalg.eigvals(np.linalg.solve(*informations(sample, plan.estimand.roots)))
            if ratios.real.max() > _UNLIKE:
                yield (
                    f"Some unlabeled rows{self._options.place(plan.key)} have covariates far "
                    "beyond the labeled ones and would dominate the population's fit, so this "
                    "interval cannot be trusted. Check them for errors, or label some of them."
                )
        learned = [term.code for term in self._terms.expressions if term.learns_scale]
        if learned:
            yield (
                f"{listing(learned)} takes its centre or scale from the labeled rows, and the "
                "intervals treat those as fixed. Coefficients that depend on them are not the "
                "population's: use fixed numbers, as in I((x - 40) / 10)."
            )

    def _details(self) -> list[str]:
        details = [f"Auxiliary: {self._auxiliary}"]
        if self._family is not None:
            details.append(
                f"Family: {type(self._family).__name__}, {type(self._family.link).__name__} link"
            )
        return details

    def _plan(self, group: Group) -> Plan:
        require_rows(group.rows.size, group.place)
        design, response, weights = self._design, group.responses[:, 0], group.fit_weights
        matrix = design.matrix(group.rows)
        try:
            equation, coefficients, hat = fit_equation(
                matrix, design.names, design.intercept, response, weights, self._family
            )
        except DataError as error:
            raise DataError(f"On the labeled rows{group.place}, {error}.") from error
        names = ["Intercept"] * design.intercept + [design.names[i] for i in equation.kept]
        parts: list[Any] = [_ModelColumns(design)]
        if self._family is not None:
            parts.append(_FittedMean(equation))
            matrix = np.column_stack([matrix, equation.mean(matrix.T)])
        auxiliary = Covariates(self._recipe, group.rows, group.responses, weights, beside=matrix)
        features = np.hstack([matrix, auxiliary.take_labeled()])
        plan = Plan.of(group.key, group.members, Stack([*parts, auxiliary]), features, weights)
        target = Target(group.responses, np.arange(matrix.shape[1]), slice(None))
        working = self._regress(plan, auxiliary, matrix.shape[1], target)
        dropped = [name for name in design.names if name not in names]
        if dropped:
            plan.cautions.append(
                f"On the labeled rows{group.place}, {listing(dropped)} is constant or repeats "
                "other columns. It has no coefficient, and the others are those of the model "
                "without it."
            )

        controls = _Controls(equation, plan.predictor(working), names)
        residuals = (response - equation.mean(features.T))[:, None]
        explained, levers = controls.explained(features.T)[:, None], equation.lever(features.T)
        # A working fit that adds nothing leaves rounding error, which is no regressor.
        useful = np.abs(explained).max() > 1e-7 * np.abs(residuals).max()
        targets, positions = [], plan.extend(controls)
        for column, coefficient, lever in zip(positions, coefficients, levers, strict=True):
            source = Linearised(lever[:, None], residuals, hat, explained, working.fit.hat)
            influence = source.lever * residuals
            influence += coefficient - weights @ influence / weights.sum()
            columns = np.array([column] * int(useful), dtype=int)
            targets.append(Target(influence, columns, slice(None), linearised=source))
        plan.estimand = _Coefficients(
            names, equation, targets, positions, plan.extend(_InformationRoot(equation))
        )
        return plan

    def _targets(self, plan: Plan) -> list[Target]:
        return list(plan.estimand.targets)

    def _solve(self, plan: Plan, sample: Sample) -> Solved:
        fit = plan.estimand
        return Solved(sample, adjust(sample, fit.equation, fit.targets, fit.controls, fit.roots))

    def _names(self, plan: Plan) -> list[str]:
        return [name + suffix(plan.key) for name in plan.estimand.names]


class SSOLS(_Regression):
    """The population's least squares coefficients. Build it with `from_formula`.

    The target is what least squares would give if every row of the population had a label. No
    linearity is assumed. Auxiliary columns sharpen the estimate and do not enter the target.
    """

    _title = "Semi-supervised Least Squares"
    _baseline = "OLS"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any,
        unlabeled: Any = None,
        *,
        auxiliary: str,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSOLS:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            The regression whose coefficients are wanted.
        labeled, unlabeled : table
            As in `SSMean.from_formula`.
        auxiliary : str
            Terms that help to predict the response, such as ``"pred + bs(z, 4)"``.
        eval_env, **options
            As in `SSMean.from_formula`, but for `population_means`, `offset` and `learner`.
            `series` and ``missing="indicator"`` apply to the auxiliary terms.

        Returns
        -------
        SSOLS
        """
        model = cls._blank()
        model._start((labeled, unlabeled), formula, auxiliary, options, caller_scope(eval_env))
        return model


class SSGLM(_Regression):
    """The population's coefficients in a generalised linear model. Build it with `from_formula`.

    The target is what the model would give if every row of the population had a label. The model
    need not be true.
    """

    _title = "Semi-supervised Generalised Linear Model"
    _baseline = "GLM"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any,
        unlabeled: Any = None,
        *,
        auxiliary: str,
        family: Any,
        eval_env: Any = 0,
        **options: Any,
    ) -> SSGLM:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula, labeled, unlabeled, auxiliary
            As in `SSOLS.from_formula`.
        family : statsmodels family or str
            Such as ``sm.families.Binomial()``, or "binomial", "poisson", "gaussian" or "gamma"
            with statsmodels' default link.
        eval_env, **options
            As in `SSOLS.from_formula`.

        Returns
        -------
        SSGLM

        Raises
        ------
        DataError
            Also under separation, or if the labels-only fit does not converge.
        """
        model = cls._blank()
        model._family = _read_family(family)
        model._start((labeled, unlabeled), formula, auxiliary, options, caller_scope(eval_env))
        return model


def _read_family(family: Any) -> Any:
    from statsmodels.genmod import families

    if isinstance(family, str) and family.lower() in _FAMILIES:
        family = getattr(families, _FAMILIES[family.lower()])
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise DataError(
            f"family must be a statsmodels family or one of {listing(_FAMILIES)}, not {family!r}."
        )
    return family


def _check_range(family: Any, responses: Array, name: str) -> None:
    kind, low, high = type(family).__name__, responses.min(), responses.max()
    allowed = {
        "Binomial": (low >= 0 and high <= 1, "between 0 and 1"),
        "Gamma": (low > 0, "above 0"),
        "InverseGaussian": (low > 0, "above 0"),
        "Gaussian": (True, ""),
    }
    valid, rule = allowed.get(kind, (low >= 0, "0 or more"))
    if not valid:
        raise DataError(
            f"The {kind} family needs a response {rule}, but {name!r} runs from "
            f"{low:g} to {high:g}."
        )
