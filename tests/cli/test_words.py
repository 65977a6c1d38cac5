import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from rp_torch.cli import words
from rp_torch.cli.train.arguments import as_typed


def by_hydra(word):
    (override,) = OverridesParser.create().parse_overrides([word])
    if override.is_sweep_override():
        return tuple(override.sweep_iterator(lambda item: getattr(item, "text", item)))
    return override.value()


TYPED = [
    ("units", "[3.10,3.1,007,7,1e3,1_0]", ["3.10", "3.1", "007", "7", "1e3", "1_0"]),
    ("units", "[nan,no,true]", ["nan", "no", "true"]),
    ("units", "[a b, 'c,d', it's, #1, é(2)]", ["a b", "c,d", "it's", "#1", "é(2)"]),
    ("units", "[3,7]", [3, 7]),
    ("labels", "[01,1,0.5]", ["01", 1, 0.5]),
    ("columns", "[0,time (s)]", [0, "time (s)"]),
    ("variable", "007", "007"),
    ("variable", "3", "3"),
    ("variable", "data{1,2}.spikes(2)", "data{1,2}.spikes(2)"),
    ("decimal", ",", ","),
    ("encoding", "1252", "1252"),
    ("events", "trials.go", "trials.go"),
    ("intervals", "[[0,1.50],[2,3e1]]", [[0, 1.5], [2, 30]]),
]  # fmt: skip


@pytest.mark.parametrize(("option", "text", "value"), TYPED)
def test_both_commands_take_a_value_as_typed(option, text, value):
    for read in (words.read(option, text), by_hydra(as_typed(f"dataset.{option}={text}"))):
        assert read == value
        assert str(read) == str(value) or option in words.TIMES


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("hydra.run.dir=1.10", "1.10"),
        ("resume=run [a], b", "run [a], b"),
        ("++dataset.path=010", "010"),
        (r"dataset.path=C:\data\it's.mat", r"C:\data\it's.mat"),
        ("dataset.path='1'st.mat", "'1'st.mat"),
        ("dataset.path=01,é(2).mat", ("01", "é(2).mat")),
        ("dataset.variable=01,02", ("01", "02")),
        ("dataset.variable=null", None),
        ("dataset.variable='a(1)'", "a(1)"),
        (r"dataset.variable=a\(1\)", "a(1)"),
        ("dataset.variable=choice(a,b)", ("a", "b")),
        ("dataset.units=[01],[2,3]", (["01"], [2, 3])),
        ("dataset.bin_size=0.010", 0.01),
    ],
)
def test_paths_are_text_and_hydras_own_syntax_stays(word, value):
    read = by_hydra(as_typed(word))
    if isinstance(read, tuple) and isinstance(read[0], list):
        read = tuple([getattr(item, "text", item) for item in each] for each in read)
    assert read == value


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False)
        | st.text("a1.e'\"\\ ,[é=", max_size=6),
        lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["a", "_b_"]), inner),
        max_leaves=5,
    )
)  # fmt: skip
def test_hydra_reads_a_setting_back(value):
    assert by_hydra(words.setting("key", value)) == value
