import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.methods._expression import parse_expression
from bidsapp.methods.errors import MethodError


def value(text, t=2.0):
    return parse_expression(text, ("t",))[0]({"t": np.array([t])})[0]


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("1+2*t^3", 17),
        ("-t**2", -4),
        ("t^3^2", 512),
        ("t^-1", 0.5),
        ("8/t/2-1-1", 0),
        ("[1+T]*1.5e1+1d-1", 45.1),
        ("SIN(Pi/t)+cosd(60)", 1.5),
        ("exp(t)*erf(t)", math.exp(2) * math.erf(2)),
        ("step(t)+step(t)+step(0)-rect(t-2.5)", 1),
        ("ifelse(t-2,5,7)+within(t,1,2)", 8),
        ("median(t,9,0)+mean(t,4)+and(t,0)+or(t,0)", 6),
        ("mod(-7,t)+max(t,3)+pleg(2,0.5)", 1.875),
        ("t/0+log(0)+sqrt(-4)+log10(-100)", 4),
    ],
)
def test_values(text, want):
    assert value(text) == pytest.approx(want)


@pytest.mark.parametrize(
    "text",
    [
        *("", "t+", "(t", "t)", "2t", "y", "sin", "sin(t,t)", "(t,t)", "t.real", "1e999*t"),
        *("__import__('os')", "(" * 999 + "t" + ")" * 999, "-" * 999 + "t", "9^9^9^t"),
    ],
)
def test_refusals(text):
    with pytest.raises(MethodError):
        value(text)


@pytest.mark.slow
def test_a_long_sum_needs_no_recursion():
    assert value("+".join(["t"] * 5000)) == 10_000


def _join(parts):
    (left, a), symbol, (right, b) = parts
    return f"({left}){symbol}({right})", {"+": a + b, "-": a - b, "*": a * b}[symbol]


@given(
    st.recursive(
        st.integers(-9, 9).map(lambda n: (str(n), n)) | st.just(("t", 2)),
        lambda inner: st.tuples(inner, st.sampled_from("+-*"), inner).map(_join),
        max_leaves=10,
    )
)
def test_arithmetic(tree):
    assert value(tree[0]) == tree[1]


@given(st.lists(st.sampled_from([*"t019.e+-*/^(),", "log(", "acos(", "max("]), max_size=10))
def test_any_text_is_finite_or_refused(tokens):
    with suppress(MethodError):
        assert np.isfinite(value("".join(tokens)))
