"""An effect that differs in a cluster of neighbouring states. Writes regions.png."""

import numpy as np
import pandas as pd

import tvmodel as tv

PLACES = {
    "WA": (-120.5, 47.4), "OR": (-120.5, 43.9), "CA": (-119.5, 37.2), "NV": (-116.7, 39.3),
    "ID": (-114.6, 44.4), "UT": (-111.7, 39.3), "AZ": (-111.7, 34.3), "MT": (-109.6, 47.0),
    "WY": (-107.6, 43.0), "CO": (-105.5, 39.0), "NM": (-106.1, 34.4),
}  # fmt: skip
BORDERS = (
    "WA-OR WA-ID OR-ID OR-NV OR-CA CA-NV CA-AZ NV-ID NV-UT NV-AZ ID-MT ID-WY ID-UT MT-WY WY-UT "
    "WY-CO UT-CO UT-AZ CO-NM AZ-NM"
)

rng = np.random.default_rng(0)
frame = pd.DataFrame({"state": rng.choice(list(PLACES), 22_000), "arm": ["A", "B"] * 11_000})
lift = 0.1 + 0.3 * frame["state"].isin(["WA", "OR", "ID"])
frame["sales"] = rng.normal(5, 1, len(frame)) + lift * (frame["arm"] == "B")

model = tv.Model(tv.graph("state", [border.split("-") for border in BORDERS.split()]))
data = tv.experiment(frame, outcome="sales", arm="arm", control="A")
print(model.fit(data))
model.compile(data).solve(1.5).plot("state", positions=PLACES).savefig("regions.png")
