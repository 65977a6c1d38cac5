"""The run folder: what it holds, and how a run comes to own it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from rp_torch.storage import atomically

RECORD = ".hydra"  # config.yaml and overrides.yaml. Creating it is what claims the folder.
CHECKPOINT = "checkpoints/last.ckpt"
SUMMARY = "summary.txt"  # written last, so it marks a finished run
ERROR = "error.txt"  # why a job of a sweep failed
_RESULTS = ("model.pt", "metrics.json", "report.html", "figures", "checkpoints", "tensorboard")
_WORTH_KEEPING = (CHECKPOINT, "model.pt", SUMMARY)
_ASIDE = ".replaced"
_OF_A_SWEEP = ("multirun.yaml", "comparison.csv", "comparison.png")


def read_record(folder: Path, name: str) -> Any:
    """The `"config"` or the `"overrides"` of the run in `folder`, or None if there is none."""
    path = folder / RECORD / f"{name}.yaml"
    if not path.is_file():
        return None
    with suppress(yaml.YAMLError, UnicodeError):
        content = yaml.safe_load(path.read_text(encoding="utf-8"))
        if isinstance(content, dict if name == "config" else list):
            return content
    raise ValueError(f"{path} is damaged. Start the run again, without resume.")


def write_record(folder: Path, **contents: Any) -> None:
    for name, content in contents.items():
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
        write_whole(folder / RECORD / f"{name}.yaml", text)


def write_whole(path: Path, text: str) -> None:
    """Write a file that appears whole or not at all."""
    with atomically(path) as draft:
        draft.write_text(text, encoding="utf-8")


def is_sweep(folder: Path) -> bool:
    return (folder / "multirun.yaml").is_file()


def jobs_of(sweep: Path) -> list[Path]:
    """The folders of the jobs that a sweep has started, in their order."""
    records = sweep.glob(f"*/**/{RECORD}") if is_sweep(sweep) else []
    jobs = [record.parent for record in records if not record.is_relative_to(sweep / _ASIDE)]
    return sorted(jobs, key=lambda job: (len(str(job)), job))


def check_free(folder: Path) -> None:
    if found := [path.name for path in _earlier(folder)]:
        what = "an earlier run" if RECORD in found else found[0]
        raise ValueError(
            f"{shown(folder)} already holds {what}. Choose another folder, go on with that run "
            "with resume=FOLDER, or replace it with overwrite=true."
        )


@contextmanager
def claim(folder: Path, *, overwrite: bool) -> Iterator[None]:
    """Own `folder` for a new run. If that fails before it saves anything, undo the claim.

    So a mistyped value neither blocks the folder nor costs the results that it was to replace.
    """
    aside = folder / _ASIDE
    if overwrite:
        _remove(aside)
        aside.mkdir(parents=True)
        for path in _earlier(folder):
            if path.is_file() or (folder / RECORD).exists():  # a stranger's folders stay
                path.rename(aside / path.name)
    else:
        check_free(folder)
    try:
        (folder / RECORD).mkdir(parents=True)
    except FileExistsError:  # another run was quicker
        check_free(folder)
    strangers = [path for path in _earlier(folder) if path.name != RECORD]
    try:
        yield
    except Exception:
        runs = [folder, *jobs_of(folder)]
        if not any((run / name).exists() for run in runs for name in _WORTH_KEEPING):
            for path in set(_earlier(folder)) - set(strangers):
                _remove(path)
            for path in aside.glob("*"):
                path.rename(folder / path.name)
        raise
    finally:
        _remove(aside)
        drop_if_unused(folder)


def drop_if_unused(folder: Path) -> None:
    """Remove an empty folder that was named by the clock, and so was made for this run."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d_\d{6}", folder.name):
        with suppress(OSError):
            folder.rmdir()


def shown(path: Path) -> Path:
    """`path` from the working directory if it lies within that, or else in full."""
    path = path.absolute()
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _earlier(folder: Path) -> list[Path]:
    """What a run or a sweep has left in `folder`, with the record last."""
    paths = [folder / name for name in (*_RESULTS, *_OF_A_SWEEP, SUMMARY, ERROR)]
    paths += dict.fromkeys(folder / job.relative_to(folder).parts[0] for job in jobs_of(folder))
    return [path for path in (*paths, folder / RECORD) if path.exists()]


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
