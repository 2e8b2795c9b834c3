"""Whatever a user's payoff reads is current, and can be differentiated."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hestonjax as hj
from hestonjax.pricing.run import Run
from hestonjax.support.checks import Checks
from tests import references
from tests.assertions import assert_close, assert_equal
from tests.devices import several
from tests.references import assert_estimate

KEY = jax.random.key(1)
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
PATHS = 2**17
STRIKE = 0.0
DATES = [0.25, 0.5, 1.0]
EULER = hj.FullTruncationEuler(1)


def price(payoff, params=None, model=MODEL):
    return hj.price(KEY, model, hj.PathPayoff(payoff, [1.0], params), PATHS)


def call(path, strike):
    return jnp.maximum(path.spot[-1] - strike, 0)


def reads_a_global(path):
    return call(path, STRIKE)


@dataclasses.dataclass
class Contract:
    strike: float

    def __call__(self, path):
        return call(path, self.strike)


@pytest.mark.core
def test_a_changed_number_is_read_and_does_not_recompile(monkeypatch):
    contract = Contract(0.0)
    price(contract)
    monkeypatch.setattr(Run, "samples", lambda *_: pytest.fail("traced again"))
    for strike in (90.0, 100, 110.0):
        contract.strike = strike
        monkeypatch.setitem(globals(), "STRIKE", strike)
        found = [price(f) for f in (reads_a_global, contract, contract.__call__)]
        found.append(price(lambda path, terms: call(path, terms["K"]), {"K": strike, "id": "a"}))
        assert_equal(found, [found[0]] * 4)
        assert_estimate(found[0], references.european(MODEL, strike, 1, "call"), 0.05)


@pytest.mark.slow
def test_changed_operations_and_numbers_inside_loops_are_read():
    def summed(power, weights):
        def payoff(path):
            add = lambda total, x: (total + (x**power * weights).sum(), None)  # noqa: E731
            return jax.lax.scan(add, 0.0, path.variance * 0 + 2)[0]

        return hj.price(KEY, MODEL, hj.PathPayoff(payoff, [1.0]), 64, hj.FullTruncationEuler(1))

    assert [summed(*x).value for x in [(2, np.ones(2)), (3, np.ones(2)), (3, np.arange(2.0))]] == [
        8,
        16,
        8,
    ]


@pytest.mark.core
@pytest.mark.slow
def test_closures_and_params_have_derivatives():
    def closed(strike, v0):
        return price(lambda path: call(path, strike), model=dataclasses.replace(MODEL, v0=v0)).value

    def passed(strike, v0):
        return price(call, strike, dataclasses.replace(MODEL, v0=v0)).value

    in_strike = references.digital_put(MODEL, 100, 1) - 1
    in_v0 = references.parameter_derivative(lambda m: references.european(m, 100, 1), MODEL, "v0")
    for gradient in (jax.grad(closed, (0, 1)), jax.grad(passed, (0, 1))):
        assert_close(gradient(100.0, 0.04), [in_strike, in_v0], rtol=0.03)
    assert float(jax.jit(jax.grad(closed))(100.0, 0.04)) == pytest.approx(-0.520, abs=0.006)


@pytest.mark.slow
def test_a_users_own_rule_is_current():
    def slope(factor):
        flat = jax.custom_jvp(lambda x: 0 * x)
        flat.defjvps(lambda tangent, *_: factor * tangent)

        def value(x):
            product = hj.PathPayoff(lambda path: flat(x + path.spot[0]), [1.0])
            return hj.price(KEY, MODEL, product, 64, hj.FullTruncationEuler(1)).value

        return float(jax.grad(value)(1.0))

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])


def quickly(payoff, params=None):
    return hj.price(KEY, MODEL, hj.PathPayoff(payoff, DATES, params), 64, EULER)


def on_the_paths(payoff, params):
    """What ``quickly`` should give, by JAX alone."""
    paths = hj.simulate(KEY, MODEL, DATES, 64, EULER)
    return jax.vmap(lambda path: payoff(path, params), (hj.Paths(None, 0, 0, 0),))(paths).mean(
        axis=0
    )


def with_reverse_rule(rule):
    """The square, whose cotangent is ``rule(x, cotangent)``."""
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (square(x), x), lambda x, cotangent: (rule(x, cotangent),))
    return square


def with_forward_rule(rule):
    square = jax.custom_jvp(jnp.square)
    square.defjvps(lambda tangent, _, x: rule(x, tangent))
    return square


def program_of(payoff, params=None):
    """All that the cache of programs sees of a payoff."""
    traced = hj.PathPayoff(payoff, DATES, params)._contract(Checks())
    return jax.tree.structure(traced), [jax.typeof(x) for x in jax.tree.leaves(traced)]


def mixed(path, terms):
    strike, index, least, is_call = terms
    gain = jnp.where(is_call, 1, -1) * (path.spot[index] - strike)
    return jax.nn.relu(gain) * ((path.spot > 95).sum() >= least) + jax.nn.softplus(gain - least)


@pytest.mark.core
@pytest.mark.usefixtures("unoptimised")
def test_rules_integers_and_booleans_do_not_recompile(monkeypatch):
    cases = [(100.0, 2, 1, True), (90.0, 0, 3, False), (105, -2, 0, True)]
    expected = [float(on_the_paths(mixed, terms)) for terms in cases]
    quickly(mixed, cases[0])
    monkeypatch.setattr(Run, "samples", lambda *_: pytest.fail("traced again"))
    passed = [float(quickly(mixed, terms).value) for terms in cases]
    closed = [float(quickly(functools.partial(mixed, terms=terms)).value) for terms in cases]
    assert_close([passed, closed], [expected] * 2, rtol=1e-12)


@pytest.mark.core
def test_what_shares_a_program_and_what_must_not():
    def scaled(attach, factor):
        square = attach(lambda x, change: factor * x * change)
        return lambda path: square(path.spot[factor] - factor)

    def nested(factor):
        inner = with_forward_rule(lambda x, tangent: factor * tangent)
        outer = with_forward_rule(lambda x, tangent: inner(x) * tangent)
        return lambda path: outer(path.spot[0])

    def differ(payoff):
        assert program_of(payoff(1)) == program_of(payoff(1))
        return program_of(payoff(1)) != program_of(payoff(2))

    assert not differ(functools.partial(scaled, with_reverse_rule))
    assert differ(functools.partial(scaled, with_forward_rule))
    assert differ(nested)
    assert differ(noisy)
    assert differ(lambda n: lambda path: path.spot[:n].sum())
    assert differ(lambda n: lambda path: path.spot[0] ** (n + 1))
    rules = [lambda x, g: g * jnp.sin(x), lambda x, g: g * jnp.cos(x)]
    assert differ(lambda n: lambda path: with_reverse_rule(rules[n - 1])(path.spot[0]))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_an_integer_still_serves_as_a_shape_a_bound_and_a_condition():
    def payoff(path, n):
        total = sum(path.spot[at] for at in range(n)) + path.spot[-n:] @ jnp.ones(n) * 2**-n
        total = jax.lax.fori_loop(0, n, lambda at, x: x + path.variance[at], total)
        return total if n > 1 else -total

    for n in (1, 2):
        assert_close(quickly(payoff, n).value, on_the_paths(payoff, n), rtol=1e-12)


def noisy(seed):
    key = jax.random.key(seed)
    helper = jax.jit(lambda x: 0 * x + jax.random.normal(key))
    return lambda path: helper(path.spot[-1])


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_jitted_helper_may_close_over_a_key():
    first, second = noisy(1), noisy(2)
    found = [quickly(first).value, jax.jit(lambda: quickly(second).value)()]
    assert_close(found, [jax.random.normal(jax.random.key(n)) for n in (1, 2)])


RULES = {
    "linear": lambda x, cotangent: 3 * jnp.cos(x) * cotangent,
    "clipped": lambda x, cotangent: jnp.clip(2 * x * cotangent, -1, 1),
}


def weighted_squares(square):
    def payoff(path, weights):
        # The slope in the times is infinite, and they do not move.
        still = jnp.sqrt(path.times - 0.25).sum()
        return square(weights * (path.spot[-1] / 100 - 1) * 5).sum() + still

    return payoff


@pytest.mark.core
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("rule", "count"),
    [
        ("linear", 2),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("linear", 20), ("clipped", 2), ("clipped", 20)]
        ),
    ],
)
def test_a_rule_for_reverse_mode_is_applied_to_each_path(rule, count):
    payoff, weights = weighted_squares(with_reverse_rule(RULES[rule])), np.linspace(1, 2, count)
    found = jax.grad(lambda weights: quickly(payoff, weights).value)(weights)
    expected = on_the_paths(jax.grad(payoff, 1), weights)
    assert_close(found, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_rule_for_reverse_mode_is_current_and_serves_twice():
    def value(x, factor):
        square = with_reverse_rule(lambda x, cotangent: factor * x * cotangent)
        return quickly(lambda path: square(square(x))).value

    # The slope is factor^2 x^3, from a square and a plain x.
    assert [float(jax.grad(value)(2.0, factor)) for factor in (3.0, 5.0)] == pytest.approx(
        [72, 200]
    )
    assert float(jax.jit(jax.grad(value))(2.0, 3.0)) == pytest.approx(72)
    assert float(jax.hessian(value)(2.0, 3.0)) == pytest.approx(9 * (3 + 1) * 4)
    with pytest.raises(ValueError, match="two orders of derivative at most"):
        jax.grad(jax.hessian(value))(2.0, 3.0)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_greeks_follow_a_rule_for_reverse_mode():
    square = with_reverse_rule(lambda x, cotangent: 3 * x * cotangent)
    found = hj.greeks(KEY, MODEL, hj.PathPayoff(lambda path: square(path.spot[-1]), [1.0]), 64)
    assert_close(found.d_spot.value, 3 * found.price.value / 100, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("attach", [with_forward_rule, with_reverse_rule])
def test_rules_serve_inside_shard_map(attach):
    square = attach(lambda x, change: 3 * x * change)

    def slope(x):
        return jax.grad(lambda x: quickly(lambda path: square(x * path.spot[0] / 100)).value)(x)

    each, points = jax.sharding.PartitionSpec("devices"), np.array([1.0, 2.0])
    mesh = jax.sharding.Mesh(several(2), "devices")
    found = jax.jit(jax.shard_map(jax.vmap(slope), mesh=mesh, in_specs=each, out_specs=each))(
        points
    )
    mean_square = on_the_paths(lambda path, _: (path.spot[0] / 100) ** 2, None)
    assert_close(found, 3 * points * float(mean_square), rtol=1e-10)


def test_a_payoff_that_jax_cannot_reverse_is_refused_by_cause():
    square = with_reverse_rule(RULES["linear"])

    def value(x):
        return quickly(lambda path: jax.lax.while_loop(lambda y: y < 9, square, x)).value

    assert jax.eval_shape(value, 2.0).shape == ()
    with pytest.raises(ValueError, match="JAX cannot differentiate this payoff"):
        jax.eval_shape(jax.grad(value), 2.0)
