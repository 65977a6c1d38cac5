"""The run folder: what it holds, and how a run comes to own it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

RECORD = ".hydra"  # config.yaml and overrides.yaml. Creating it is what claims the folder.
CHECKPOINT = "checkpoints/last.ckpt"
SUMMARY = "summary.txt"  # written last, so it marks a finished run
ERROR = "error.txt"  # why a job of a sweep failed
SWEEP = "multirun.yaml"  # marks the folder of a sweep
_RESULTS = ("model.pt", "metrics.json", "report.html", "figures", "checkpoints", "tensorboard")
_WORTH_KEEPING = ("checkpoints/[!.]*", "model.pt", SUMMARY)
_OF_A_SWEEP = (SWEEP, "comparison.csv", "comparison.png", "optimization_results.yaml")
# What overwrite=true replaces waits in a numbered folder in here, until the new results are whole.
REPLACED = "replaced-results"


class Undone(KeyboardInterrupt):
    """A run was interrupted before it saved anything, and the earlier results were restored."""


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


def write_record(folder: Path, **contents: dict[str, Any] | list[str]) -> None:
    for name, content in contents.items():
        text = OmegaConf.to_yaml(content)  # quotes whatever Hydra would read as a number
        write_whole(folder / RECORD / f"{name}.yaml", text)


def write_whole(path: Path, text: str) -> None:
    """Write a file that appears whole or not at all."""
    from rp_torch.storage import atomically  # with torch, which --help does without

    with atomically(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def is_sweep(folder: Path) -> bool:
    return (folder / SWEEP).is_file()


def jobs_of(sweep: Path) -> list[Path]:
    """The folders of the jobs that a sweep has started, in their order."""
    records = sweep.glob(f"*/**/{RECORD}") if is_sweep(sweep) else []
    jobs = [record.parent for record in records if not record.is_relative_to(sweep / REPLACED)]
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
    """Reserve `folder` for a new run, and restore it if the run ends before it saves anything.

    So a mistyped value neither blocks the folder nor costs the results that it was to replace.
    """
    aside = None
    if overwrite:  # folders that rp-train did not write are kept
        ours = [path for path in _earlier(folder) if path.is_file() or (folder / RECORD).exists()]
        aside = _set_aside(folder, ours) if ours else None
    else:
        check_free(folder)
    try:
        (folder / RECORD).mkdir(parents=True)
    except FileExistsError:  # another run was quicker
        check_free(folder)
    strangers = [path for path in _earlier(folder) if path.name != RECORD]
    try:
        yield
    except BaseException as error:
        runs = [folder, *jobs_of(folder)]
        has_saved = any(any(run.glob(name)) for run in runs for name in _WORTH_KEEPING)
        if not has_saved and (aside or isinstance(error, Exception)):
            for path in set(_earlier(folder)) - set(strangers):
                _remove(path)
            if aside:
                _put_back(aside, folder)
                if isinstance(error, KeyboardInterrupt):
                    raise Undone from None
        elif isinstance(error, Exception) and (note := where_replaced(folder)):
            error.add_note(note)
        raise
    finally:
        drop_if_unused(folder)


def where_replaced(folder: Path) -> str:
    """A sentence on the results that an unfinished run is to replace, if there are any."""
    path = folder / REPLACED
    return f"The earlier results stay in {shown(path)} until it ends." if path.exists() else ""


def drop_replaced(folder: Path) -> None:
    """Delete the results that were set aside, once the new ones are completely written."""
    _remove(folder / REPLACED)


def _set_aside(folder: Path, paths: list[Path]) -> Path:
    aside = folder / REPLACED / str(len(list(folder.glob(f"{REPLACED}/*"))) + 1)
    aside.mkdir(parents=True)
    for path in paths:
        path.rename(aside / path.name)
    return aside


def _put_back(aside: Path, folder: Path) -> None:
    for path in list(aside.iterdir()):
        path.rename(folder / path.name)
    aside.rmdir()
    with suppress(OSError):  # it may hold what an earlier unfinished run set aside
        aside.parent.rmdir()


def drop_if_unused(folder: Path) -> None:
    """Remove an empty folder that was named by the clock, and so was made for this run."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d_\d{6}", folder.name):
        with suppress(OSError):
            folder.rmdir()


def launch_folder() -> Path:
    """Where the command was typed, from which its paths count whatever `hydra.job.chdir` says."""
    return Path(HydraConfig.get().runtime.cwd) if HydraConfig.initialized() else Path.cwd()


def shown(path: Path) -> Path:
    """`path` from where the command was typed if it lies within that, or else in full."""
    path, start = launch_folder() / path, launch_folder()
    return path.relative_to(start) if path.is_relative_to(start) else path


def _earlier(folder: Path) -> list[Path]:
    """What a run or a sweep has left in `folder`, with the record last."""
    paths = [folder / name for name in (*_RESULTS, *_OF_A_SWEEP, SUMMARY, ERROR)]
    if not (folder / "model.pt").exists():  # an experiment's numbers are named like its figure
        paths += [folder / f"{figure.stem}.json" for figure in folder.glob("figures/*.png")]
    paths += dict.fromkeys(folder / job.relative_to(folder).parts[0] for job in jobs_of(folder))
    return [path for path in (*paths, folder / RECORD) if path.exists()]


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
