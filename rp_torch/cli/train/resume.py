"""`resume=FOLDER`: going on with a run or a sweep as it was first asked for."""

import zipfile
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from rp_torch.cli.train.config import Config, flatten
from rp_torch.cli.train.folder import (
    CHECKPOINT,
    RECORD,
    Undone,
    is_sweep,
    launch_folder,
    read_record,
    shown,
    where_replaced,
)
from rp_torch.cli.train.groups import key_of, without_replaced
from rp_torch.cli.words import command, setting

# These concern one command, not the run, and are not repeated when it is resumed.
_PASSING = ("resume", "overwrite", "trainer.max_steps", "trainer.max_epochs", "trainer.max_time")
_SECTIONS = {
    "dataset": "data set",
    "split": "split of the data",
    "experiment": "experiment",
    "model": "model",
    "drive": "drive",
    "counts": "kind of data",
    "rule": "rule",
    "prune": "pruning schedule",
    "seed": "seed",
}


def folder_of(resume: str) -> Path:
    """The folder that `resume` names, either itself or by its checkpoint."""
    path = launch_folder() / Path(resume).expanduser()
    return path.parents[1] if path.match(CHECKPOINT) else path


def how_to_resume(folder: Path, interrupt: KeyboardInterrupt) -> str:
    if isinstance(interrupt, Undone):
        return f"Interrupted. The earlier results in {shown(folder)} are as they were."
    if not (folder / RECORD).exists():
        return "Interrupted before anything was saved."
    return f"Interrupted. {where_replaced(folder)} To go on: {command(f'resume={shown(folder)}')}"


def recall(overrides: list[str]) -> list[str]:
    """With `resume=FOLDER` among the overrides, add the folder and the overrides recorded there."""
    asked = [word for word in overrides if word.startswith("resume=")]
    value = asked and OverridesParser.create().parse_overrides(asked)[-1].value()
    if not value:
        return overrides
    folder = folder_of(getattr(value, "text", str(value)))
    recorded = read_record(folder, "overrides")
    if recorded is None:
        raise FileNotFoundError(
            f"There is no run to resume in {shown(folder)}. Give resume the folder of a run or a "
            "sweep. If it stopped before saving anything, start it again."
        )
    kept = without_replaced(list(map(str, recorded)), [*overrides, *_PASSING])
    for word in kept:
        if "_target_" in word or "${" in word or key_of(word).startswith("hydra"):
            raise ValueError(
                f"The run in {shown(folder)} had the override {word!r}, which can run code and so "
                "is not taken from a file. If you trust it, add it to the command."
            )
    place = "hydra.sweep.dir" if is_sweep(folder) else "hydra.run.dir"
    if is_sweep(folder):
        kept.append("hydra.mode=MULTIRUN")
    if is_sweep(folder) or place not in map(key_of, overrides):
        kept.append(setting(place, shown(folder)))
    return [*kept, *overrides]


def check_same_run(folder: Path, config: Config) -> None:
    """Refuse to go on with the run in `folder` under settings that would change its result."""
    if (recorded := read_record(folder, "config")) is None:
        return
    theirs, ours = ({"counts": False} | flatten(each) for each in (recorded, config))
    for section, name in _SECTIONS.items():
        if section == "model" and recorded.get("seed") != config["seed"]:
            section, name = "seed", "seed"  # name the cause, not the model.seed that follows it
        for key in theirs | ours:
            # A file may have moved. The checkpoint holds a checksum of its patterns.
            moved = key == "dataset.path" and (folder / CHECKPOINT).exists()
            if key.partition(".")[0] == section and theirs.get(key) != ours.get(key) and not moved:
                raise ValueError(
                    f"The run in {shown(folder)} is of another {name}: its "
                    f"{key.removesuffix('._target_')} is {theirs.get(key)}, not {ours.get(key)}. "
                    "Resume it with its own settings, or start a new run in another folder."
                )


def find_checkpoint(folder: Path) -> Path | None:
    """The run's checkpoint, if it got as far as one. No code in the file is run."""
    import torch

    path = folder / CHECKPOINT
    if not path.is_file():
        return None
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not look at the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(
            f"{shown(path)} is damaged or is not a checkpoint. Delete it to resume the run from "
            "its start."
        ) from error
    return path
