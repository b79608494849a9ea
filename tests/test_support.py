"""The table of support agrees with the models, the messages, the help and the API page."""

import inspect
import re
from pathlib import Path

import pytest

import ssinference
from ssinference import DataError, datasets
from ssinference.cli import main
from ssinference.cli.commands import COMMANDS
from ssinference.support import MODELS, OWN_OPTIONS, SHARED_OPTIONS, options_of

POSTS = datasets.judged_posts(seed=0)[:100]
REQUIRED = {"SSATE": {"treatment": "judge"}, "SSGLM": {"family": "binomial"}}


def builder(model):
    model = getattr(ssinference, model)
    return model if model is ssinference.SSStatistic else model.from_formula


def build(model, **options):
    first = len if model == "SSStatistic" else "spam ~ 1"
    return builder(model)(first, POSTS, **REQUIRED.get(model, {}) | options)


def test_the_table_has_every_model():
    assert {*MODELS, "SSResults"} == {name for name in ssinference.__all__ if name[:2] == "SS"}


@pytest.mark.parametrize("model", MODELS)
def test_a_models_keywords_are_among_its_options(model):
    parameters = inspect.signature(builder(model)).parameters.values()
    keywords = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert keywords - {"eval_env"} <= set(options_of(model))
    assert {name for name, models in OWN_OPTIONS.items() if model in models} <= keywords


@pytest.mark.parametrize("model", MODELS)
def test_an_unknown_option_is_told_the_models_own_and_none_that_it_refuses(model):
    with pytest.raises(TypeError, match="Unknown option 'wieghts'") as caught:
        build(model, wieghts="w")
    offered = str(caught.value).split("The options are ")[1].rstrip(".").split(", ")
    assert offered == options_of(model)
    for name in {*SHARED_OPTIONS, *OWN_OPTIONS} - set(offered):
        with pytest.raises((DataError, TypeError), match=f"{name}= cannot be used|option '{name}'"):
            build(model, **{name: "judge"})


def test_a_users_subclass_has_the_support_of_its_model():
    class Mine(ssinference.SSMean):
        pass

    assert Mine.from_formula("spam ~ 1", POSTS, by="judge", pool="slopes").fit().nobs == 100


@pytest.mark.parametrize("command", [each for each in COMMANDS.values() if each.model])
def test_the_help_shows_the_options_that_the_model_takes(command, capsys):
    with pytest.raises(SystemExit):
        main([command.name, "--help"])
    flags = re.findall(r"^  --([\w-]+)", capsys.readouterr().out, re.M)
    shown = {flag.replace("-", "_") for flag in flags} & {*SHARED_OPTIONS, *OWN_OPTIONS}
    of_python_or_the_bootstrap = {"data", "subset", "seed", "reps"}
    assert shown - of_python_or_the_bootstrap == (
        set(options_of(command.model)) - of_python_or_the_bootstrap
    )


def test_the_api_page_names_the_models_that_take_each_option():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    on_the_page = {model: set() for model in MODELS}
    for line in page.split("| Option |")[1].split("\n\n")[0].splitlines()[2:]:
        _, options, _, models, _ = line.split("|")
        named = set(re.findall(r"`(SS\w+)`", models))
        for model in set(MODELS) - named if models.startswith(" All") else named:
            on_the_page[model] |= set(re.findall(r"`(\w+)`", options)) - {"eval_env"}
    assert on_the_page == {model: set(options_of(model)) for model in MODELS}
