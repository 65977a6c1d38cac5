"""Repeating a run from its saved config: `--config-dir RUN/.hydra`.

The config is turned into the overrides that give it. So the new run can change its choices, sweep
and resume like any other.
"""

from pathlib import Path

from omegaconf import OmegaConf

from rp_torch.cli.train.config import Config, flatten
from rp_torch.cli.train.groups import choices_of, groups, read_yaml
from rp_torch.cli.words import CONF, setting


def read_saved_config(folder: str | None, name: str | None) -> Config | None:
    """The config that these flags of Hydra's name, if it is a run's and not one to compose."""
    path = Path(folder or "", f"{(name or 'config').removesuffix('.yaml')}.yaml").expanduser()
    if folder is None or not path.is_file():
        return None
    config = OmegaConf.to_container(OmegaConf.load(path))
    if not isinstance(config, dict) or config.keys() & {"defaults", "hydra"}:
        return None
    return {str(key): value for key, value in config.items()} if "model" in config else None


def overrides_for(saved: Config) -> list[str]:
    """The overrides under which a job gets this config."""
    defaults, words = read_yaml(CONF / "config.yaml"), []
    for group in groups():
        if section := saved.get(group):
            choice, defaults[group] = _nearest(group, section)
            words.append(f"{group}={choice}")
    theirs, ours = flatten(saved), flatten(defaults)
    for key, value in theirs.items():
        default = saved.get("seed") if ours.get(key) == "${seed}" else ours.get(key)
        if key not in ("resume", "overwrite") and value != default:
            words.append(setting(key if key in ours else f"++{key}", value))
    for group in groups():  # a `_target_` of the user's own need not take the keys of ours
        if theirs.get(f"{group}._target_") != ours.get(f"{group}._target_"):
            words += [f"~{group}.{key}" for key in defaults[group] if key not in saved[group]]
    return words


def _nearest(group: str, section: Config) -> tuple[str, Config]:
    """The choice that needs the fewest changes to become `section`, and its keys."""

    def distance(choice: tuple[str, Config]) -> tuple[bool, int]:
        keys = choice[1]
        changes = sum(keys.get(key) != section.get(key) for key in keys | section)
        return keys.get("_target_") != section.get("_target_"), changes

    return min(choices_of(group).items(), key=distance)
