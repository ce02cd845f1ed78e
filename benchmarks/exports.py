"""Write a known table with random habits of real exports, read it back, and fuzz the reader.

Clean tables with awkward coincidences must come back too, exactly as they were written.

python -m benchmarks.exports --tables 3000 --mutants 20000
"""

from __future__ import annotations

import argparse
import bz2
import csv
import gzip
import io
import itertools
import lzma
import random
import resource
import signal
import tarfile
import time
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

import tvmodel as tv

Grid = list[list[str]]

_LABELS = {
    "country": ["Österreich", "España", "France", "Côte d'Ivoire", "UK"],
    "os": ["Android", "iOS", "Web", "TV, smart"],
    "version": ["4.1", "4.10", "4.2"],
    "store": ["007", "7", "12"],
    "week": ["1", "2", "3"],
}
_AMOUNTS: dict[str, Callable[[float], str]] = {
    "plain": lambda x: f"{x:.2f}",
    "thousands": lambda x: f"{x:,.2f}",
    "spaces": lambda x: f"{x:,.2f}".replace(",", "\u00a0"),
    "dollars": lambda x: f"{'-' * (x < 0)}${abs(x):,.2f}",
    "accounting": lambda x: f"$ ({-x:,.2f})" if x < 0 else f"$ {x:,.2f} ",
    "brackets": lambda x: f"({-x:.2f})" if x < 0 else f"{x:.2f}",
    "euros": lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,")),
    "francs": lambda x: f"CHF {x:,.2f}".replace(",", "'"),
    "decimal comma": lambda x: f"{x:.2f}".replace(".", ","),
}


def _zipped(content: bytes) -> bytes:
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("export/table.csv"), content, zipfile.ZIP_DEFLATED)
        archive.writestr(zipfile.ZipInfo("__MACOSX/export/._table.csv"), b"\0\5")
    return out.getvalue()


def _tarred(content: bytes) -> bytes:
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as archive:
        entry = tarfile.TarInfo("./table.csv")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return gzip.compress(out.getvalue(), mtime=0)


PACKINGS: dict[str, Callable[[bytes], bytes]] = {
    "gzip": lambda content: gzip.compress(content, mtime=0),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": _zipped,
    "tar.gz": _tarred,
}


@dataclass(frozen=True)
class Export:
    """A file's bytes, the table that it stands for, and the habits that it was written with."""

    content: bytes
    columns: dict[str, list[Any]]
    habits: list[str]


def export(seed: int) -> Export:
    """A table of totals by two or three labels, as some tool might write it."""
    rng, habits = random.Random(seed), list[str]()

    def habit(*choices: str, chance: float = 0.3) -> str:
        habits.append(chosen := rng.choice(choices) if rng.random() < chance else "")
        return chosen

    labels = rng.sample(sorted(_LABELS), rng.choice([2, 3]))
    keys = list(itertools.product(*(_LABELS[name] for name in labels)))
    visits = [rng.randrange(100, 20_000) for _ in keys]
    cents = [rng.randrange(-200_000, 900_000) for _ in keys]
    spell = _AMOUNTS[habit(*_AMOUNTS, chance=0.6) or "plain"]

    def row(cells: Any, prefix: tuple[str, ...]) -> list[str]:
        parts = [at for at, key in enumerate(keys) if key[: len(prefix)] == prefix]
        return [
            *cells,
            str(sum(visits[p] for p in parts)),
            spell(sum(cents[p] for p in parts) / 100),
        ]

    grid, outline = [], habit("outline")
    subtotal, first = habit("All", "Total", "(all)", "blank"), rng.random() < 0.5
    subtotal = "Total" if outline and subtotal else subtotal
    for prefix, group in itertools.groupby(keys, lambda key: key[:-1]):
        rows = [row(key, key) for key in group]
        sums = [row([*prefix, subtotal.replace("blank", "")], prefix)] * bool(subtotal)
        grid += sums + rows if first and not outline else rows + sums
    if outline:
        for above, own in reversed(list(itertools.pairwise(grid))):
            same = itertools.takewhile(
                lambda pair: pair[0] == pair[1], zip(above, own, strict=True)
            )
            count = len(list(same))
            own[:count] = [""] * count
    if total := habit("total at the top", "total at the foot"):
        cells = row(["Grand Total"] + [""] * (len(labels) - 1), ())
        grid.insert(0 if "top" in total else len(grid), cells)
    header = [*labels, "visits", "revenue"]
    further = [[f"What is the {name}?" for name in header]] * bool(habit("questions", chance=0.15))
    content = _written([header, *further, *grid], habit, rng)
    if packing := habit(*PACKINGS):
        content = PACKINGS[packing](content)
    columns: dict[str, list[Any]] = dict(
        zip(labels, map(list, zip(*keys, strict=True)), strict=True)
    )
    if "week" in columns:
        columns["week"] = list(map(int, columns["week"]))
    columns |= {"visits": visits, "revenue": [own / 100 for own in cents]}
    return Export(content, columns, list(filter(None, habits)))


def _written(grid: Grid, habit: Callable[..., str], rng: random.Random) -> bytes:
    """The cells as a workbook, as a database client prints them, or as delimited text."""
    form = habit("xlsx", "psql", "mysql", "sqlcmd", "markdown")
    if form == "xlsx":
        above = [["Weekly report"] + [""] * (len(grid[0]) - 1), [""] * len(grid[0])] * bool(
            habit("title")
        )
        pd.DataFrame(above + grid).to_excel(book := io.BytesIO(), header=False, index=False)
        return book.getvalue()
    widths, count = [max(map(len, own)) for own in zip(*grid, strict=True)], len(grid) - 1
    lines = [" | ".join(map(str.ljust, row, widths)) for row in grid]
    rule = "-+-".join("-" * width for width in widths)
    boxed, edge = [f"| {line} |" for line in lines], f"+-{rule}-+"
    if form == "psql":
        lines = [f" {line}" for line in (lines[0], rule, *lines[1:])] + [f"({count} rows)", ""]
    elif form == "mysql":
        lines = [edge, boxed[0], edge, *boxed[1:], edge, f"{count} rows in set (0.01 sec)"]
    elif form == "markdown":
        lines = [boxed[0], "|" + ":---|" * len(widths), *boxed[1:]]
    else:
        if form == "sqlcmd":
            grid = [grid[0], ["-" * len(name) for name in grid[0]], *grid[1:]]
        quoting = csv.QUOTE_ALL if habit("quoted") else csv.QUOTE_MINIMAL
        delimiter = habit(";", "\t", "|", chance=0.5) or ","
        csv.writer(out := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(grid)
        lines = out.getvalue().splitlines() + ["", f"({count} rows affected)"] * (form == "sqlcmd")
    above = {
        "title": ["Weekly report", ""],
        "comments": ["# " + "-" * 40, "# Shop, all users", "# 20240101-20240114", "# " + "-" * 40],
    }.get(habit("title", "comments"), [])
    below = ["", "Source: the shop's own records"] * bool(habit("footnote", chance=0.15))
    text = ("\r\n" if habit("CRLF") else "\n").join(
        [*above, *lines, *below, *[""] * rng.randrange(2)]
    )
    return text.encode(habit("cp1252", "utf-8-sig", "utf-16") or "utf-8")


def misread(seed: int) -> str | None:
    """What went wrong in reading an export back, if anything did."""
    made = export(seed)
    try:
        found = tv.read(io.BytesIO(made.content)).to_pandas().to_dict("list")
    except tv.TVModelError as error:
        return f"refused {made.habits}: {error}"
    wrong = [name for name in found | made.columns if found.get(name) != made.columns.get(name)]
    return f"misread {made.habits}: {wrong}" if wrong else None


def awkward(seed: int) -> pd.DataFrame:
    """A clean table with coincidences that resemble the habits of exports."""
    rng = random.Random(f"awkward {seed}")
    arms = [rng.choice(["control", "A", "None", "Any", "holdout"]), *"BCDE"[: rng.randint(2, 4)]]
    keys = list(itertools.product(range(1, rng.choice([2, 2, 5, 30, 80])), arms))
    sizes = {week: rng.choice([100, 1000, rng.randrange(50, 9000)]) for week, _ in keys}
    starts = [at == 0 or rng.random() < 0.4 for at in range(len(keys))]

    def sparse(draw: Callable[[], Any]) -> list[Any]:
        return [draw() if start else None for start in starts]

    def answers() -> str:
        return ",".join(map(str, sorted(rng.sample(range(1, 7), rng.randint(1, 2)))))

    columns: dict[str, list[Any]] = {
        "week": [week for week, _ in keys],
        "arm": [arm for _, arm in keys],
        "half": [sizes[week] * (len(arms) - 1 if arm == arms[0] else 1) for week, arm in keys],
        "mean": [round(rng.gauss(10, 1), 1) for _ in keys],
        "seconds": [round(rng.randrange(1000, 30_000, 10) / 1000 + 0.001, 3) for _ in keys],
        "order": list(itertools.accumulate(map(int, starts))),
        "paid": sparse(lambda: rng.randrange(500, 9000) / 4 + 0.25),
        "coupon": sparse(lambda: rng.choice(["spring", "friend", "staff"])),
        "answers": ["1,2", *(answers() for _ in keys[1:])],
        "missing": [rng.choice(["ios", "web", "tv", None]) for _ in keys[1:]] + ["ios"],
    }
    names = ["arm", *rng.sample(sorted(columns.keys() - {"arm"}), rng.randint(1, 6))]
    return pd.DataFrame({name: columns[name] for name in rng.sample(names, len(names))})


def changed(seed: int) -> str | None:
    """What went wrong in reading an awkward table back, if anything did."""
    made = awkward(seed)
    try:
        found = tv.read(io.BytesIO(made.to_csv(index=False).encode())).to_pandas()
    except tv.TVModelError as error:
        return f"refused {list(made)}: {error}"
    cells = (own.astype(object).where(own.notna(), None).to_dict("list") for own in (found, made))
    return None if next(cells) == next(cells) else f"changed {list(made)}: {found.attrs['notes']}"


def mutant(seed: int) -> bytes:
    """An export, or a table in a binary format, with some bytes changed, cut out or repeated."""
    rng, made = random.Random(-seed), export(seed)
    content, frame, out = bytearray(made.content), pd.DataFrame(made.columns), io.BytesIO()
    if rng.random() < 0.25:
        rng.choice([frame.to_parquet, frame.to_feather, frame.to_stata, frame.to_json])(out)
        lines = frame.to_json(orient="records", lines=True).encode()
        content = bytearray(lines if rng.random() < 0.2 else out.getvalue())
    pieces = [
        *(bytes([own]) for own in b'",;|\t\n\r\0\x1b\x81\xe9 #-(%$.'),
        b"Total",
        b"1e999",
        b"",
    ]
    for _ in range(rng.choice([1, 1, 2, 4, 16])):
        start = rng.randrange(min(len(content), rng.choice([60, 10**6])) + 1)
        piece = rng.choice([*pieces, rng.randbytes(2), content[start : start + 80]])
        end = start + rng.choice([0, 0, len(piece), len(piece), 30, 10**6 * (rng.random() < 0.2)])
        content[start:end] = piece * rng.choice([1] * 9 + [3, 20_000])
    return bytes(content)


def outcome(content: bytes) -> str:
    """Whether the bytes give a table or a `TVModelError`. Any other exception is left to rise."""
    try:
        tv.read(io.BytesIO(content)).to_pandas()
    except tv.TVModelError:
        return "refused"
    return "table"


def main() -> None:
    """Print the counts, and each failure with its seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=3000)
    parser.add_argument("--mutants", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seconds", type=int, default=10, help="the cap on time for one file")
    parser.add_argument("--gigabytes", type=int, default=3, help="the cap on memory")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (options.gigabytes << 30,) * 2)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    counts, slowest = Counter[str](), 0.0
    for seed in range(options.first, options.first + options.tables):
        if fault := misread(seed):
            print(seed, fault, flush=True)
        counts[f"exports {fault.split()[0] if fault else 'read right'}"] += 1
        if fault := changed(seed):
            print(seed, fault, flush=True)
        counts[f"clean tables {fault.split()[0] if fault else 'unchanged'}"] += 1
    for seed in range(options.first, options.first + options.mutants):
        content, start = mutant(seed), time.perf_counter()
        signal.alarm(options.seconds)
        try:
            counts[f"mutants {outcome(content)}"] += 1
        except (Exception, KeyboardInterrupt) as error:
            counts["mutants crashed or stalled"] += 1
            print(seed, repr(error)[:200], flush=True)
        signal.alarm(0)
        slowest = max(slowest, time.perf_counter() - start)
    print(dict(counts), f"slowest {slowest:.1f} s")


if __name__ == "__main__":
    main()
