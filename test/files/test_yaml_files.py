import pytest

from pats_ros import InputError
from pats_ros.files import read_yaml


def laughs(levels, first, item):
    lines = [f"n{level}: &n{level} " + item.replace("@", f"*n{level - 1}") for level in range(1, levels)]
    return "\n".join([f"n0: &n0 {first}", *lines])


@pytest.fixture
def read(tmp_path):
    def write_and_read(text):
        (tmp_path / "a.yaml").write_text(text, errors="surrogateescape")
        return read_yaml(tmp_path / "a.yaml")

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        "a: [1, 2]\t# why\n\t# more\n\t\nb:\t[1,\t2]\t",
        "%YAML:1.0\n---\na: [1, 2]\nb: [1, 2]\n---\n",
        "a:\xa0[1, 2]  # caf\udce9\nb:\n\xa0\xa0[1, 2]",
        "a: &same [1, 2]\nb: *same",
        "<<: {a: [1, 2]}\nb: [1, 2]",
    ],
)
def test_ordinary_spellings_give_the_same_values(read, text):
    assert read(text) == {"a": [1, 2], "b": [1, 2]}


BAD = {
    "lists": (laughs(30, "[1]", "[@, @, @]"), "500,000 values"),
    "merges": (laughs(30, "{a: 1}", "{<<: [@, @, @]}"), "500,000 values"),
    "long text": (laughs(3, "x" * 10**5, "[" + "@, " * 20 + "]"), "8 MiB"),
    "deep": ("[" * 65 + "]" * 65, "64 levels"),
    "very deep": ("- " * 100_000, "64 levels"),
    "deep by aliases": (laughs(100, "[1]", "[@]"), "64 levels"),
    "cycle": ("a: &a [1, *a]", "its own anchor"),
    "large": ("#" * (8 * 2**20 + 1), "8 MiB"),
    "code page": ("a: 1  # caf\udce9\nb: caf\udce9", "line 2.*save the file as UTF-8"),
    "date": ("a: 2020-13-45", "not valid YAML"),
    "tab": ("a:\n\tb: 1", "line 2.*indented with a tab"),
    "documents": ("a: 1\n---\na: 2", "2 documents"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_file_that_is_invalid_or_over_a_limit_is_refused_by_name(read, kind):
    text, cause = BAD[kind]
    with pytest.raises(InputError, match=rf"a\.yaml.*{cause}"):
        read(text)


def test_the_deepest_allowed_nesting_is_read(read):
    assert str(read("[" * 64 + "]" * 64)) == "[" * 64 + "]" * 64
