"""A real field experiment: do legislators answer an e-mail from outside their district?

The data are David Broockman's (2013), from the `causaldata` package: `pip install causaldata`.
"""

from causaldata import black_politicians

import tvmodel as tv

frame = black_politicians.load_pandas().data
columns = ["leg_black", "leg_democrat", "leg_senator", "south", "blackpercent", "medianhhincom"]
model = tv.Model(tv.infer(frame, columns) ** 2)
data = tv.experiment(frame, outcome="responded", arm="treat_out", control=0)

print("Searching everything, with the price that a search must pay:\n")
print(model.fit(data))

print("\nAsking only the question that the study was designed for:\n")
print(tv.Model(tv.nominal("leg_black")).fit(data))
