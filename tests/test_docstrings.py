"""Each public name explains all its arguments, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
import typing

import jax
import pytest

import hestonjax as hj
from hestonjax.products.product import Product
from tests.test_manual import ROOT, snippets

# Their examples compile for half a minute or more.
LONG = {"BasketGreeks", "BatesGreeks", "Hessian", "hessian", "HistoryFit", "fit_history"}
LONG |= {"Exposure", "bounds"}
# They add to records that explain the rest.
PARENTS = {
    "BasketFixing": [hj.Fixing],
    "BasketGreeks": [hj.Greeks],
    "BasketRatePaths": [hj.BasketPaths],
    "Bates": [hj.Heston],
    "BatesGreeks": [hj.Greeks],
    "RatePaths": [hj.Paths],
    "RoughBates": [hj.RoughHeston, hj.Bates],
    "RoughHeston": [hj.Heston],
}


def arguments(public):
    if dataclasses.is_dataclass(public) or inspect.isfunction(public):
        return set(inspect.signature(public).parameters)
    return {*public._fields, *public.__annotations__}


@pytest.mark.parametrize("name", hj.__all__)
def test_every_argument_is_explained(name):
    public = getattr(hj, name)
    text, inherited = inspect.getdoc(public), set().union(*map(arguments, PARENTS.get(name, [])))
    assert set(re.findall(r"^    ([a-z]\w*): \S", text, re.M)) == arguments(public) - inherited
    assert "Examples:\n    >>> " in text
    if inspect.isfunction(public):
        assert "Raises:" in text and ("Returns:" in text or name == "save_model")


@pytest.mark.parametrize("name", hj.__all__)
def test_tools_can_read_the_type_of_every_argument(name):
    # Public classes claim the top module as theirs, where a postponed annotation would not resolve.
    public = getattr(hj, name)
    assert set(typing.get_type_hints(public)) >= arguments(public)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.exhaustive] * (x in LONG)) for x in hj.__all__]
)
def test_its_example_runs(name, float32, tmp_path, monkeypatch):
    """Any product, model or scheme that it builds must pass the checks of ``price``."""
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(snippets(ROOT / "docs" / "api.md")[0], names)
    example = doctest.DocTestParser().get_doctest(getattr(hj, name).__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(example, clear_globs=False).failed

    usual = {"model": names["model"], "product": hj.Digital(strike=1, maturity=1)}
    if name == "BasketFixing":
        usual["model"] = hj.Basket(assets=[names["model"]] * 2, correlation=0.5)
    kinds = {"model": hj.Heston | hj.Basket, "product": Product}
    built = {
        role: x
        for label, x in example.globs.items()
        for role, kind in kinds.items()
        if isinstance(x, kind) and x is not names.get(label)
    }
    built |= {"scheme": example.globs["scheme"]} if "scheme" in example.globs else {}
    if built and inspect.isclass(getattr(hj, name)):
        jax.eval_shape(lambda: hj.price(names["key"], n_paths=64, **usual | built))
