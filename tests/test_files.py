import os

import pytest

import ocp
from ocp.files import read_text, replacing, write_csv, write_text


def test_a_line_in_windows_1252_does_not_spoil_the_utf_8_of_the_others(tmp_path):
    (tmp_path / "a").write_bytes("β·S\r\n".encode("utf-8-sig") + "# é×\r\n".encode("cp1252"))
    assert read_text(tmp_path / "a", 100) == "β·S\n# é×\n"


@pytest.mark.parametrize("data", [b"PK\x03\x04\0\xff" + b"x" * 50, "text".encode("utf-16")[:-1]])
def test_what_is_not_text_is_refused(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(ocp.ModelError, match="not a text file"):
        read_text(tmp_path / "a", 100)


def test_a_file_is_read_up_to_the_limit_and_no_further(tmp_path):
    write_text(tmp_path / "a", "12345")
    assert read_text(tmp_path / "a", 5) == "12345"
    with pytest.raises(ocp.ModelError, match="limit"):
        read_text(tmp_path / "a", 4)


@pytest.mark.parametrize("path", [None, 3, "", "a\0b"])
def test_what_is_not_a_path_is_refused(path):
    with pytest.raises(ocp.ModelError, match="not a path"):
        read_text(path, 100)
    with pytest.raises(ocp.ModelError, match="not a path"):
        write_text(path, "")


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    write_text(tmp_path / "a", "")
    for path in (tmp_path, tmp_path / "a" / "b"):
        with pytest.raises(ocp.ModelError, match="cannot be written"):
            write_text(path, "")


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_writing_keeps_a_link_and_the_permissions(tmp_path):
    real = tmp_path / ("a" * 250)
    real.touch(0o600)
    (tmp_path / "link").symlink_to(real)
    write_text(tmp_path / "link", "new")
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_spreadsheet_gets_text_as_text_and_numbers_as_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", ["=1+1", "β"], [["@x", -0.1]])
    assert (tmp_path / "a.csv").read_bytes() == "'=1+1,β\n'@x,-0.1\n".encode("utf-8-sig")


def test_a_stray_byte_does_not_spoil_the_rest_of_its_line(tmp_path):
    (tmp_path / "a").write_bytes("β γ é ".encode() + b"\xeb")
    assert read_text(tmp_path / "a", 100) == "β γ é ë"


@pytest.mark.parametrize(
    ("word", "encoding"), [("Модель", "cp1251"), ("μοντέλο", "cp1253"), ("传染病模型", "gbk")]
)
def test_another_code_page_is_refused_unless_it_is_only_in_a_comment(tmp_path, word, encoding):
    (tmp_path / "a").write_bytes(f"a = 1\ntitle = {word}".encode(encoding))
    with pytest.raises(ocp.ModelError, match=r"line 2: .* UTF-8"):
        read_text(tmp_path / "a", 100)
    (tmp_path / "a").write_bytes(f"a = 1 # {word}".encode(encoding))
    assert read_text(tmp_path / "a", 100).startswith("a = 1 #")
