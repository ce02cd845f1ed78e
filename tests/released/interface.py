"""The public interface as plain data, so that a release's can be kept and compared with today's.

At a release: python -m tests.released.interface > tests/released/VERSION.json
"""

import argparse
import inspect
import io
import json

import tvmodel as tv
from tvmodel import testing
from tvmodel.cli.arguments import parser

OPERATORS = {f"__{name}__" for name in ("add", "radd", "sub", "mul", "rmul", "matmul", "pow")}
RETURNED = {"Diagnosis", "Effect", "Fit", "Graph", "Problem", "Solution", "Terms"}
RETURNED |= {"Cause", "Certificate", "Estimate", "Step", "Verification"}
"""Classes that users receive and do not construct."""


def arguments(function):
    """Each argument as [name, whether it can be given by position, its default or None]."""
    return [
        [
            "**" if p.kind is p.VAR_KEYWORD else p.name,
            p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD),
            "" if p.kind is p.VAR_KEYWORD else None if p.default is p.empty else repr(p.default),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def received():
    """One of each kind of object that a call returns or that a user's code is handed."""
    frame = tv.datasets.example1(n=2_000)
    model = tv.Model(tv.nominal("x2") + tv.ordinal("x1"), weights="equal")
    data = tv.experiment(frame, outcome="y", arm="arm", control="control")
    problem, fit, seen = model.compile(data), model.fit(data), []
    solution = problem.solve(1.0, callback=seen.append)
    periods = {"period": "week", "before": 1, "after": 2}
    kpi, segments = tv.datasets.example3(), tv.Model(tv.nominal("os") + tv.nominal("product"))
    diagnosis = tv.diagnose(kpi, segments, numerator="revenue", denominator="volume", **periods)
    return {
        "terms": model.terms,
        "penalty": tv.TV(),
        "constraint": tv.Bounds(0),
        "model": model,
        "problem": problem,
        "arrays": problem.arrays,
        "graph": problem.graphs["x1"],
        "solution": solution,
        "progress": seen[0],
        "certificate": problem.certify(solution.coef, 1.0),
        "verification": problem.verify(1.0, references=()),
        "fit": fit,
        "effect": fit.effects[0],
        "average": fit.average,
        "step": fit.path[0],
        "diagnosis": diagnosis,
        "cause": diagnosis.causes[0],
        "file": tv.read(io.BytesIO(b"a,b\n1,2\n")),
        "case": testing.problems()[0],
    }


def flags(command):
    """What each flag or positional argument takes, and what it is when left out."""
    return {
        name: {
            "required": action.required,
            "values": [type(action).__name__, action.nargs, action.const, action.default],
            "choices": list(action.choices or ()),
        }
        for action in command._actions
        for name in action.option_strings or [action.dest]
    }


def describe():
    """Names, signatures, attributes, frame columns and flags."""
    objects, root = received(), parser()
    names = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (tv, tv.datasets, testing)
        for name in module.__all__
    }
    attributes = {
        role: [
            name
            for name in dir(value)
            if name in OPERATORS or not (name[0] == "_" or hasattr(tuple, name))
        ]
        for role, value in objects.items()
    }
    callables = {
        name: value
        for name, value in names.items()
        if callable(value) and "TVModel" not in name and value.__name__ not in RETURNED
    }
    callables |= {
        f"{role}.{name}": getattr(objects[role], name)
        for role, own in attributes.items()
        for name in own
        if name not in OPERATORS and inspect.ismethod(getattr(objects[role], name))
    }
    frames = {role: objects[role].to_frame() for role in ("fit", "diagnosis", "verification")}
    frames["history"] = objects["solution"].history
    frames |= {name: getattr(tv.datasets, name)() for name in tv.datasets.__all__}
    (commands,) = (a.choices for a in root._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "names": list(names),
        "attributes": attributes,
        "signatures": {name: arguments(value) for name, value in callables.items()},
        "columns": {name: list(frame.columns) for name, frame in frames.items()},
        "flags": {name: flags(own) for name, own in {"tvmodel": root, **commands}.items()},
    }


def as_text(description):
    """JSON with one line for each entry."""

    def section(value):
        if isinstance(value, list):
            return json.dumps(value)
        lines = (f"  {json.dumps(key)}: {json.dumps(own)}" for key, own in value.items())
        return "{\n" + ",\n".join(lines) + "\n }"

    return "{\n" + ",\n".join(f' "{k}": {section(v)}' for k, v in description.items()) + "\n}"


if __name__ == "__main__":
    print(as_text(describe()))
