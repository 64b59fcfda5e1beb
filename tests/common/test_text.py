import pytest

from labctl.common.errors import InputError
from labctl.common.text import decode, one_line, read_text

TEXT = "position [µm],x [V]\n1,2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(encoding, newline):
    assert decode(TEXT.replace("\n", newline).encode(encoding), "f") == TEXT


def test_one_line_in_a_code_page_does_not_spoil_the_rest():
    assert decode("# é\n".encode("cp1252") + TEXT.encode(), "f") == "# é\n" + TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"text\nPK\x03\x00", "f:2: this is not a text"), (TEXT.encode("utf-16")[:-1], "f:2: .*damaged")],
)
def test_damage_is_named(data, message):
    with pytest.raises(InputError, match=message):
        decode(data, "f")


def test_large_files_and_folders_are_refused(tmp_path):
    (tmp_path / "f").write_text("12345")
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(tmp_path / "f", limit=4)
    with pytest.raises(InputError, match="not a file"):
        read_text(tmp_path)


def test_one_line():
    assert one_line("a\r\nb\u2028µ") == "a  b µ"
