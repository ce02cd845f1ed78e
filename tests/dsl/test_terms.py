import dataclasses

import pytest

import tvmodel as tv

a, b, c = tv.nominal("a"), tv.ordinal("b"), tv.cyclic("c")


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (a + b + a, "a b"),
        (a @ b, "a:b"),
        (a @ b @ c, "a:b:c"),
        (a * b, "a b a:b"),
        (a @ b + b @ a, "a:b"),
        (a @ a, "a"),
        ((a + b) @ c, "a:c b:c"),
        ((a + b + c) ** 2, "a b c a:b a:c b:c"),
        ((a + b + c) ** 9, "a b c a:b a:c b:c a:b:c"),
        ((a + b + c) ** 2 - b @ a - c, "a b a:c b:c"),
        (sum([a, b]), "a b"),
    ],
)
def test_the_algebra_gives_these_terms(terms, names):
    assert [term.name for term in terms] == names.split()


def test_an_explicit_penalty_wins_over_none_on_either_side():
    lasso = a.penalize(tv.Lasso())
    for terms in (lasso + a * b, a * b + lasso, (lasso + b) ** 2):
        assert {t.name: t.penalty for t in terms} == {"a": tv.Lasso(), "b": None, "a:b": None}


def test_printing_a_model_shows_terms_topologies_and_penalties():
    lines = str(tv.Model(a * b + c.penalize(tv.TV(0.2) + 0.1 * tv.Laplacian()))).splitlines()
    assert [" ".join(line.split()) for line in lines[2:]] == [
        "a nominal (complete graph) TV(alpha=0.5) balanced",
        "b ordinal (chain) TV(alpha=0.5) balanced",
        "a:b nominal × ordinal TV(alpha=0.5) balanced",
        "c cyclic (cycle) TV(alpha=0.2) + 0.1 * Laplacian() balanced",
    ]


def test_a_model_is_an_immutable_value():
    model = tv.Model(a + b)
    assert model == tv.Model(a + b) != tv.Model(a + b, penalty=tv.Lasso())
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.intercept = False


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tv.TV(alpha=1.5), r"alpha=1.5 .* from 0 to 1"),
        (lambda: tv.GraphOscar(alpha=float("nan")), "alpha=nan"),
        (lambda: tv.TrendFilter(-1), "order=-1"),
        (lambda: -2 * tv.TV(), "factor=-2"),
        (lambda: a + "b", "'b' is not a term"),
        (lambda: (a + b) ** 0, "order=0"),
        (lambda: a + tv.ordinal("a"), "'a' is declared in two ways"),
        (lambda: a.penalize(tv.TV()) + a.penalize(tv.Lasso()), "two penalties"),
        (lambda: a.penalize(tv.TV), r"call it, as in TV\(\)"),
        (lambda: tv.Model(a - a), "no terms"),
        (lambda: tv.Model(a, weights={"a": -1}), r"weights\['a'\]=-1"),
        (lambda: tv.Model(a + b, weights={"a": 1}), "lacks 'b'"),
        (lambda: tv.Model(a, weights={"z": 1}), "'z', which is not a term"),
        (lambda: tv.Model(a, weights="even"), "'balanced' and 'equal'"),
        (lambda: tv.ordinal("a", levels=[1, 2, 1]), "repeat 1"),
        (lambda: tv.ordinal("a", levels="abc"), "not a list"),
        (lambda: tv.ordinal("a", bins=1), "bins=1"),
        (lambda: tv.ordinal("a", bins=[3, 2, 1]), "rising edges"),
        (lambda: sum(tv.nominal(f"x{i}") for i in range(30)) ** 5, "174,436 terms.*lower order"),
    ],
)
def test_a_bad_declaration_names_its_cause(declare, message):
    with pytest.raises(tv.TVModelError, match=message):
        declare()
