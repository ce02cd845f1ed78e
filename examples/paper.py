"""The paper's examples, by the paper's procedure. docs/paper.md has the results.

Examples 2 and 3 used private data, so here they are simulations of the same shape.
"""

import tvmodel as tv


def show(heading: str, fit: tv.Fit, most: int = 4) -> None:
    """Print a fit's leading effects."""
    print(f"\n{heading}: {len(fit.effects)} effects, baseline {fit.baseline:+.3f}")
    for effect in fit.effects[:most]:
        print(f"  {effect.label}: {effect.estimate:+.3f} (p = {effect.p_value:.2g})")


arms = {"outcome": "y", "arm": "arm", "control": "control"}

four = (tv.nominal("x1") + tv.nominal("x2") + tv.nominal("x3") + tv.nominal("x4")) ** 2
for strength in (0.1, 0.05):
    data = tv.experiment(tv.datasets.example1(strength=strength), **arms)
    for penalty in (tv.TV(alpha=0.5), tv.Lasso()):
        fit = tv.Model(four, penalty=penalty).fit(data, method="paper")
        show(f"Example 1, ±{strength}, {penalty}", fit)

data = tv.experiment(tv.datasets.example2(), **arms, effect="relative")
fit = tv.Model(tv.nominal("gender") * tv.nominal("product")).fit(data, method="paper")
show("Example 2 (simulated), as fractions", fit)

segments = tv.nominal("os") + tv.nominal("device") + tv.nominal("product") + tv.cyclic("weekday")
weeks = {"period": "week", "before": 1, "after": 2}
found = tv.diagnose(
    tv.datasets.example3(),
    tv.Model(segments**2),
    numerator="revenue",
    denominator="volume",
    **weeks,
)
show("Example 3 (simulated), revenue per volume", found.rate)
show("Example 3 (simulated), share of volume", found.mix)

three = tv.ordinal("x1") + tv.nominal("x2") + tv.nominal("x3")
data = tv.experiment(tv.datasets.example4(), **arms)
for weights in ("equal", "balanced"):
    model = tv.Model(three, weights=weights, weight_samples=10_000)
    own = model.compile(data).weights
    ratio = " : ".join(f"{weight / own['x2']:.2f}" for weight in own.values())
    show(f"Example 4, {weights} weights ({ratio})", model.fit(data, method="paper"))
