from itertools import zip_longest

import pytest
from numpy.testing import assert_array_equal

from rp_torch.data import load_raster


@pytest.fixture
def read(tmp_path):
    def read(lines, written_as="utf-8", **options):
        (tmp_path / "a.txt").write_bytes("\r\n".join(lines).encode(written_as))
        return load_raster(tmp_path / "a.txt", **options)

    return read


@pytest.mark.parametrize(
    ("preamble", "row"),
    [
        ([], "{u}\t{t}"),
        ([], "  {t}   {u}.0"),
        (["Session 3, día 2", "", "unit,time", ",,"], "{u},{t}"),
        (["# sorted by hand", "% twice"], "{u}, {t}"),
        (["rate,30000", "Neuron ID,Time (ms)"], "{u},{ms}"),
        (["Zeit;Zelle"], "{comma};{u}"),
        (["unit time (ms)"], "{u} {ms}"),
        (["# time_ms sender"], "{ms} {u}"),
        (['"t","cell"'], '"{comma}","cell {u}"'),
        ([",cluster_id,amplitude,spike_time"], "{i},{u},{ms},{t}"),
        (["channel,unit,timestamp"], "{channel},{slot},{t}"),
        (["0,1"], "{u},{t}"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-be", "cp1252"])
def test_rows_of_unit_and_time(read, spikes, preamble, row, encoding):
    rows = [
        row.format(
            i=i, u=u, t=t, ms=t * 1e3, comma=str(t).replace(".", ","), channel=u // 2, slot=u % 2
        )
        for i, (u, t) in enumerate(zip(spikes.units, spikes.times, strict=True))
    ]
    assert_array_equal(read(preamble + rows, encoding), spikes.raster)


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "|", ""])
def test_matrices_either_way_round(read, matrix, separator):
    for stored in (matrix, matrix.T):
        rows = [separator.join(map(str, row)) for row in stored]
        assert_array_equal(read(["My recording", *rows, ""]), matrix)


@pytest.mark.parametrize(
    ("header", "first", "ids"),
    [
        ("a,b,c,d,e,f,g", "", tuple("abcdefg")),
        ("0,1,2,3,4,5,6", "", tuple(range(7))),
        (",3,4,5,6,7,8,9", "{i},", tuple(range(3, 10))),
        ("a,b,c,d,e,f,g", '"{i}",', tuple("abcdefg")),
        ("time,=a,b,c,d,e,f,g", "{t},", ("=a", *"bcdefg")),
        ("", "{t},", tuple(range(7))),
    ],
)
def test_headers_and_first_columns_are_not_activity(read, matrix, header, first, ids):
    rows = [first.format(i=i, t=i / 20) + ",".join(map(str, row)) for i, row in enumerate(matrix)]
    raster = read([header, *rows])
    assert_array_equal(raster, matrix)
    assert raster.unit_ids == ids
    assert raster.bin_size == (0.05 if "t" in first else None)


def test_a_line_or_a_column_of_times_for_each_unit(read, spikes):
    lines = [" ".join(map(str, train)) for train in spikes.trains]
    assert_array_equal(read(lines), spikes.raster)
    assert read([f"u{k} {line}" for k, line in enumerate(lines)]).unit_ids[5] == "u5"
    rows = ["\t".join(map(str, row)) for row in zip_longest(*spikes.trains, fillvalue="")]
    raster = read(["a\tb\tc\td\te\tf", *rows])
    assert_array_equal(raster, spikes.raster)
    assert raster.unit_ids == tuple("abcdef")


def test_trials_in_a_table_of_spikes(read):
    rows = ["1,1,0.01,up", "1,2,0.05,up", "2,2,0.01,down", "2,1,0.03,down"]
    raster = read(["trial,unit,time,condition", *rows])
    assert raster.patterns.T.tolist() == [[1, 0, 0, 0, 1, 0], [0, 0, 1, 1, 0, 0]]
    assert raster.labels[::3].tolist() == ["up", "down"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["0,1,0"] * 20 + ["0,1"], "Line 21 has 2 values"),
        (["0101"] * 20 + ["01"], "Line 21"),
        (["1,0.5", "2,0.7x", "1,0.9", "2,1.1"], "Line 2"),
        (["1,0.5", "2,", "1,0.9", "2,1.1"], "Spike 2"),
        (["1\t1,250", "2\t1,500"], "decimal"),
        (["1,1,0.5", "2,2,0.1", "1,2,0.3", "2,1,0.2"], "columns="),
        (["a,b,c", "about 1,0,0"] + ["0,1,0"] * 20, "Line 2"),
        (["time,cell", ",a", "0.1,a", "0.2,b", "0.3,a"], "Spike 1"),
        (["unit,time"], "no numbers"),
    ],
)
def test_faulty_and_ambiguous_text_is_refused(read, lines, message):
    with pytest.raises(ValueError, match=message):
        read(lines)


def test_names_in_a_code_page_ask_for_the_encoding(read):
    lines = ["unit,time", "нейрон,0.5", "клетка,0.7"]
    with pytest.warns(UserWarning, match="give encoding"):
        read(lines, "cp1251")
    assert read(lines, "cp1251", encoding="cp1251").unit_ids == ("клетка", "нейрон")


def test_a_first_column_of_unit_numbers_is_neither_time_nor_a_spike(read, matrix, spikes):
    for rows, expected in ((matrix.T, matrix), (spikes.trains, spikes.raster)):
        lines = [" ".join(map(str, [k, *row])) for k, row in enumerate(rows)]
        assert_array_equal(read(lines), expected)
