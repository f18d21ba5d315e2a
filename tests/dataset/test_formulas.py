import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.dataset.formulas import formula_columns, formula_design
from bidsapp.errors import AppError, DataError, UsageError

TABLE = pd.DataFrame(
    {
        "group": list("abcabcabcaab"),
        "sex": list("FFFMMMFMFMMF"),
        "age": np.arange(12.0) ** 1.5 + 20,
        "site": [1, 2, 10] * 4,
        "my score": np.cos(np.arange(12)),
        "trial_type.word": np.arange(12) % 2,
    },
    index=[f"sub-{i}" for i in range(12)],
)


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "~ group * age",
        "0 + C(group)",
        "age:group + sex - 1",
        "C(site) + center(age) + scale(`my score`)",
        "(group + sex + age) ** 2",
        "log(age) + I(age ** 2 / 3 - `my score`) + trial_type.word",
        "group / age",
        "group * age - group:age",
    ],
)
def test_allowed_formulas_give_what_formulaic_gives(formula):
    found, peer = formula_design(formula, TABLE), formulaic.model_matrix(formula, TABLE)
    assert found.columns == tuple(peer.columns)
    np.testing.assert_allclose(found.matrix, peer)


def test_a_reference_level_can_be_named():
    found = formula_design("C(group, Treatment('b'))", TABLE)
    np.testing.assert_array_equal(found.matrix[:3], [[1, 1, 0], [1, 0, 0], [1, 0, 1]])


def test_columns_and_declared_categories_are_listed():
    used, categories = formula_columns("C(site) * center(`my score`) + age")
    assert (used, categories) == (["site", "my score", "age"], {"site"})


@pytest.mark.parametrize("formula", ["sex * age", "0 + sex + sex:age", "sex * center(age)"])
def test_marginal_means_do_not_depend_on_the_coding(formula):
    design = formula_design(formula, TABLE)
    y = np.where(TABLE.sex == "F", 1 + 2 * TABLE.age, 5 * TABLE.age)
    fitted, mean = np.linalg.lstsq(design.matrix, y)[0], TABLE.age.mean()
    age = design.terms[-1][-1]
    for term, expected in (
        (["sex"], [1 + 2 * mean, 5 * mean]),
        ([age], [3.5]),
        (["sex", age], [2, 5]),
    ):
        assert [row @ fitted for row in design.marginal(term).values()] == pytest.approx(expected)


@pytest.mark.parametrize(
    "formula",
    [
        "open('PATH', 'w')",
        "{open('PATH', 'w')}",
        "C(open('PATH', 'w'))",
        "C(group, open('PATH', 'w'))",
        "C(group, Treatment(open('PATH', 'w')))",
        "center(age, x=open('PATH', 'w'))",
        "I([open('PATH', 'w') for _ in age])",
        "I((lambda: open('PATH', 'w'))())",
        "I(f\"{open('PATH', 'w')}\")",
        "I('`' + open('PATH', 'w').name + '`')",
        "age.to_csv('PATH')",
        "np.save('PATH', age)",
        "y ~ age",
        "age | sex",
        "age +",
        "age - site",
        "age + age^2",
        "center(age) ** 2",
        "0",
        "(age + sex + group) ** 99",
        "*".join(f"x{i}" for i in range(40)),
    ],
)
def test_anything_else_is_refused_and_never_run(formula, tmp_path):
    with pytest.raises(UsageError, match="Cannot use the formula"):
        formula_design(formula.replace("PATH", str(tmp_path / "made")), TABLE)
    assert not list(tmp_path.iterdir())


def test_names_and_levels_that_look_like_code_stay_text():
    table = pd.DataFrame({"print(1)": ["_factor7_", "exit()", "_factor7_", "A"]})
    found = formula_design("`print(1)`", table)
    assert found.columns == ("Intercept", "print(1)[T._factor7_]", "print(1)[T.exit()]")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "did you mean 'age'"),
        ("log(group)", "needs numbers"),
        ("log(age - 20)", "not finite for sub-0"),
        ("gap", "n/a in the rows sub-11"),
        ("C(group, Treatment('z'))", "a, b, c"),
    ],
)
def test_faults_in_the_table_are_named(formula, message):
    with pytest.raises(DataError, match=message):
        formula_design(formula, TABLE.assign(gap=[*range(11), np.nan]))


PIECES = [*"+-*:/()`~|{}[],.'^%\\ 012", "**", "age", "group", "C(", "I(", "center(", "%in%"]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_gives_a_design_or_a_clear_error(formula):
    try:
        design = formula_design(formula, TABLE)
    except AppError:
        return
    assert design.matrix.shape == (12, len(design.columns)) and np.isfinite(design.matrix).all()
