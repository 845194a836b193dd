import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.errors import InputError
from onboard.textfile import column_key, decode_text, read_settings, read_table, read_text


def numbers(tmp_path, text):
    (tmp_path / "t").write_text(text)
    table = read_table(tmp_path / "t")
    return [[table.number(row, at) for at in range(len(row.cells))] for row in table.rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_end(encoding):
    assert decode_text("Höhe,°\r\n1\r2\n".encode(encoding)) == "Höhe,°\n1\n2\n"


def test_one_stray_byte_spoils_no_other_letter():
    assert decode_text("Flüge ".encode() + "Höhe".encode("cp1252")) == "Flüge Höhe"


@pytest.mark.parametrize(("name", "encoding"), [("Полёты", "cp1251"), ("飞行记录", "gbk"), ("비행기록", "cp949")])
def test_a_setting_in_another_code_page_is_refused_but_a_comment_is_not(tmp_path, name, encoding):
    path, text = tmp_path / "t", f"# {name}\nfolder = {name}\n"
    for unicode in ("utf-8", "utf-16"):
        path.write_text(text, unicode)
        assert read_settings(path, "config", 999) == text
    path.write_text(text, encoding)
    with pytest.raises(InputError, match="code page at line 2"):
        read_settings(path, "config", 999)


@given(
    st.lists(st.lists(st.integers(-(10**6), 10**6), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|.", " ."]),
)
def test_numbers_come_back_under_any_separator_and_decimal_mark(tmp_path, rows, marks):
    text = "\n".join(marks[0].join(f"{cell / 100:.2f}".replace(".", marks[1]) for cell in row) for row in rows)
    assert numbers(tmp_path, text) == [[cell / 100 for cell in row] for row in rows]


def test_thousands_are_read_where_plain_and_refused_where_they_read_two_ways(tmp_path):
    assert numbers(tmp_path, "1.234,5;2,5\n") == [[1234.5, 2.5]]
    with pytest.raises(InputError, match=r"line 2.*two ways"):
        numbers(tmp_path, "1,5;2,5\n1.234;2,5\n")


def test_column_names_are_levelled():
    assert {column_key(name) for name in ("Rel. Alt (m)", "relAlt_M", " REL-ALT [M] ")} == {"rel_alt_m"}


@pytest.mark.parametrize(
    ("data", "phrase"), [(b" \n", "empty"), (b"PK\3\4", "not text"), (b"x" * 99, "over the limit")]
)
def test_what_is_not_text_is_refused(tmp_path, data, phrase):
    (tmp_path / "t").write_bytes(data)
    with pytest.raises(InputError, match=phrase):
        read_text(tmp_path / "t", limit=50)
