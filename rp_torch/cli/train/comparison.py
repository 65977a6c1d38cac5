"""The table and the figure that end a sweep."""

import csv
import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import rp_torch as rp
from rp_torch.cli.train.folder import ERROR, SUMMARY, jobs_of, read_record
from rp_torch.cli.train.groups import label
from rp_torch.cli.train.split import load_split
from rp_torch.text import as_text_cell

Row = dict[str, Any]

_COLUMNS = (
    "job",
    "label",
    "model",
    "test_bits_per_pattern",
    "test_bits_stderr",
    "independent_bits_per_pattern",
    "gain_bits_per_pattern",
    "gain_bits_stderr",
    "behind_best_bits",
    "behind_best_stderr",
    "converged",
    "n_parameters",
    "fit_seconds",
    "error",
    "validation_bits_per_pattern",
    "validation_bits_stderr",
)


def compare_jobs(sweep: Path) -> str:
    """Write comparison.csv and comparison.png into the sweep's folder, and return a table."""
    rows = read_rows(sweep)
    fits = [row for row in rows if row.get("test_bits_per_pattern") is not None]
    if not fits:  # a sweep of experiments, which have each written their own numbers
        return _align([[row["job"], row["label"], row.get("error", "")] for row in rows])
    validated = all(row.get("validation_bits_per_pattern") is not None for row in fits)
    fits.sort(key=lambda row: -row[f"{'validation' if validated else 'test'}_bits_per_pattern"])
    comparable = _add_gaps(sweep, fits)
    if comparable:
        rows = [*fits, *(row for row in rows if row not in fits)]

    with (sweep / "comparison.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_COLUMNS)
        writer.writerows([as_text_cell(row.get(name)) for name in _COLUMNS] for row in rows)
    _draw(rows, sweep / "comparison.png")

    header = ["job", "settings", "test", "over independent", "behind best", "parameters", "fit"]
    lines = [header, *map(_cells, rows)]
    if validated:
        lines[0].insert(2, "validation")
        for line, row in zip(lines[1:], rows, strict=True):
            line.insert(2, _estimate(row, "validation_bits_per_pattern", "validation_bits_stderr"))
    if len({bool(row.get("counts")) for row in fits}) > 1:
        note = ". Some are of spike counts and some of 0/1 patterns, so the jobs are not ranked."
    elif not comparable:
        note = ". The jobs were tested on different patterns, so they are not ranked."
    else:
        note = "; higher is better." + " The jobs are ranked by validation." * validated
    return f"{_align(lines)}\nLikelihoods are in bits per pattern{note}"


def read_rows(sweep: Path) -> list[Row]:
    """Each job's metrics or error, labelled by the overrides in which the jobs differ."""
    jobs = {job: read_record(job, "overrides") or [] for job in jobs_of(sweep)}
    rows = []
    for job, overrides in jobs.items():
        own = [word for word in overrides if not all(word in other for other in jobs.values())]
        row = {"job": str(job.relative_to(sweep)), "label": label(own) or label(overrides)}
        if (job / ERROR).exists():
            row["error"] = (job / ERROR).read_text(encoding="utf-8").strip()
        elif (job / SUMMARY).exists() and (job / "metrics.json").exists():
            row |= json.loads((job / "metrics.json").read_text(encoding="utf-8"))
        rows.append(row)
    return rows


def _add_gaps(sweep: Path, fits: list[Row]) -> bool:
    """Add each fit's paired difference from the first, if all share their test patterns."""
    shared = ("test_checksum", "n_validation_patterns")
    if len({(*map(row.get, shared), bool(row.get("counts"))) for row in fits}) > 1:
        return False
    if len(fits) == 1:
        return True
    # The jobs have given the reader's warnings. If only their machines can see the recording, the
    # table goes without the differences.
    with warnings.catch_warnings(action="ignore"), suppress(FileNotFoundError):
        test = load_split(read_record(sweep / fits[0]["job"], "config")).test
        best = rp.load(sweep / fits[0]["job"] / "model.pt")
        for row in fits[1:]:
            gap = rp.evaluation.compare(best, rp.load(sweep / row["job"] / "model.pt"), test)
            row["behind_best_bits"], row["behind_best_stderr"] = gap
    return True


def _cells(row: Row) -> list[str]:
    if "converged" not in row:
        return [row["job"], row["label"], "failed" if "error" in row else "no result"]
    return [
        row["job"],
        row["label"],
        _estimate(row, "test_bits_per_pattern", "test_bits_stderr"),
        _estimate(row, "gain_bits_per_pattern", "gain_bits_stderr"),
        _estimate(row, "behind_best_bits", "behind_best_stderr"),
        f"{row['n_parameters']:,}",
        f"{row['fit_seconds']:.1f} s" + ("" if row["converged"] else ", NOT converged"),
    ]


def _estimate(row: Row, value: str, error: str) -> str:
    if row.get(value) is None:
        return ""
    return f"{row[value]:z.3f}" + ("" if row[error] is None else f" ± {row[error]:.3f}")


def _align(lines: list[list[str]]) -> str:
    widths = [max(len(line[i]) for line in lines if i < len(line)) for i in range(len(lines[0]))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _draw(rows: list[Row], path: Path) -> None:
    from rp_torch.report import plot_comparison, style  # matplotlib is slow to import

    figure, (axes,) = style.make_figure(panel_size=(8, 1.3 + 0.3 * min(len(rows), 500)))
    plot_comparison(axes, rows)
    figure.savefig(path)
