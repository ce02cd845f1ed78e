"""The published procedure, `method="paper"`.

`method.py` solves the total-variation path and picks λ by BIC or AIC. `reprocess.py` breaks that
solution's fused groups into blocks, and selects among them and their complements by an elastic net.
"""
