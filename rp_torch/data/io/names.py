"""What the name of a variable or a column suggests about its contents."""

import re

_FILLER = {"spike", "spk", "id", "no", "nr", "num", "number", "index", "idx", "ind", "name", "of"}
_TICKS = {
    1.0: {"s", "sec", "second"},
    1e3: {"ms", "msec", "millisecond"},
    1e6: {"us", "μs", "µs", "usec", "microsecond"},
}
_ROLES = {
    "unit": {"unit", "neuron", "cell", "cluster", "clu", "sender", "gid", "node", "roi", "nid"},
    "electrode": {"channel", "chan", "ch", "electrode", "tetrode", "tt", "shank", "probe"},
    "trial": {"trial", "repeat", "repetition", "rep", "sweep"},
    "label": {"label", "condition", "cond", "class", "stimulus", "stim", "category", "direction"}
    | {"orientation", "angle", "target", "odor", "type"},
    "time": {"time", "t", "timestamp", "stamp", "ts", "st", "sample", "frame", "bin", "tick"}
    | {"in", "center", "centre", "edge"}.union(*_TICKS.values()),
}
_GROUPINGS = {  # within which units may be numbered anew
    "area": {"area", "region", "structure", "brain", "population"},
    "well": {"well", "plate", "dish", "culture"},
    "segment": {"segment", "seg", "block", "epoch", "file", "run"},
    "session": {"session", "day", "animal", "subject", "mouse", "rat", "recording"},
}
_VOCABULARY = _FILLER.union(*_ROLES.values())
_SPIKES = re.compile(r"spik|spk|raster|unit|neuron|^sig\d|^st$|^sua$|^mua$", re.IGNORECASE)
_OTHER = re.compile(
    r"^(stim|wave|wf|lfp|eeg|amp|pos$|position|speed|veloc|behav|lick|reward|trig|event|onset|"
    r"offset|movie|image|mask|coord|depth|templat|feature|isi$|acg|ccg|psth|adjac|connect|"
    r"shape|snippet|weight|design|eye|pupil|ids?$|idx|index|indices|color|colour|epoch|interval|cond|label)"
)


def words(name: str) -> list[str]:
    """The lower-case words and numbers of `spikeTimes_ms`, `Time (s)` or `unitid`, singular."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("IDs", "Ids").replace("mS", "ms"))
    name = re.sub(r"\b(spike|spk)(?=[a-z]{2})", r"\1 ", name.lower())
    name = re.sub(r"(unit|neuron|cell|cluster|trial)(?=id|num|name)", r"\1 ", name)
    return [
        word[:-1]
        if word not in _VOCABULARY and word[-1] == "s" and word[:-1] in _VOCABULARY
        else word
        for word in re.findall(r"[^\W\d_]+|\d+", name)
    ]


def role_of(name: str) -> str | None:
    """`"unit"`, `"electrode"`, `"trial"`, `"label"` or `"time"`, if the name says just that."""
    found = set(words(name)) - _FILLER
    for role, vocabulary in _ROLES.items():
        if found and found <= vocabulary:
            return role
    if found & _ROLES["trial"] and found <= _ROLES["trial"] | _ROLES["label"]:
        return "label"  # trial_type
    if found & _ROLES["unit"] and found <= _ROLES["unit"] | {"label"}:
        return "unit"  # cluster_label
    return None


def is_grouping(name: str, kind: str) -> bool:
    """Whether the name says just `"area"`, `"well"`, `"segment"` or `"session"`."""
    found = set(words(name)) - _FILLER - {"label"}
    return bool(found) and found <= _GROUPINGS[kind]


def mentions(name: str, role: str) -> bool:
    """Whether any word of the name belongs to a role."""
    return bool(set(words(name)) & _ROLES[role])


def names_trials(name: str) -> bool:
    """Whether the name speaks of trials, in any word for them or as `T1`, and not of units."""
    trials = _ROLES["trial"] | {"episode", "run", "presentation", "stim", "stimulus"}
    is_short = bool(re.fullmatch(r"(?i)(t|tr|trl)[ _.]?\d+", name))
    return is_short or (bool(set(words(name)) & trials) and not mentions(name, "unit"))


def ticks_in(name: str) -> float | None:
    """Ticks per second, if the name ends in a unit of time, as `time_ms` does."""
    found = words(name)
    if len(found) < 2 and found in ([], ["s"]):
        return None
    return next((ticks for ticks, spellings in _TICKS.items() if found[-1] in spellings), None)


def suggests_spikes(name: str) -> bool:
    return not suggests_other(name) and any(_SPIKES.search(part) for part in name.split("."))


def names_times(name: str) -> bool:
    """Whether the last part of a dotted name itself says spikes or times."""
    last = name.rpartition(".")[2]
    return suggests_spikes(last) or role_of(last) == "time"


def suggests_other(name: str) -> bool:
    """Whether the last part of a dotted name says stimulus, waveform, position or the like."""
    found = words(name.rpartition(".")[2])
    if found and _SPIKES.search(found[-1]):  # stim_spikes, but not spike_amplitudes
        return False
    return any(_OTHER.match(word) for word in found)
