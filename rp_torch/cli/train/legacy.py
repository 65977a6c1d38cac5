"""Reading `model=rp` as a plain random circuit, for the runs and commands that expect one."""

from pathlib import Path

from rp_torch.cli.train.config import Config
from rp_torch.cli.train.folder import SWEEP, read_record
from rp_torch.cli.train.groups import choices_of, read_yaml

_RANDOM = "rp_torch.RPCircuit"


def without_wiring(
    model: Config, choice: str | None, source: Path | None, sweep: Path | None
) -> Config:
    """The `model` section without `wiring`, and with 2,000 projections by default, where needed.

    That is so for a run that began with an `RPCircuit`, for every job of a sweep that was recorded
    without a choice of wiring, and for a `_target_` of the user's own under `model=rp`.
    """
    if choice != "rp" or model.get("wiring") not in ("auto", "random"):
        return model
    target = model.get("_target_")
    if target == choices_of("model")["rp"]["_target_"]:
        if not (_began_random(source) or _predates_wiring(sweep)):
            return model
        target = _RANDOM
    size = 2000 if model.get("n_projections") is None else model["n_projections"]
    kept = {key: value for key, value in model.items() if key != "wiring"}
    return kept | {"_target_": target, "n_projections": size}


def _began_random(run: Path | None) -> bool:
    recorded = (read_record(run, "config") if run else None) or {}
    return recorded.get("model", {}).get("_target_") == _RANDOM


def _predates_wiring(sweep: Path | None) -> bool:
    if sweep is None or not (sweep / SWEEP).is_file():
        return False
    return "validation_fraction" not in read_yaml(sweep / SWEEP).get("split", {})
