import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from unrolled.common.checks import InputError
from unrolled.files.reader import list_contents

CLEAN = "0.5+1.25i,-2.5-0.001i\n3.5+0i,0-4.5i\n-1.5+2i,7.25+1i\n"
VALUES = np.array([[0.5 + 1.25j, -2.5 - 0.001j], [3.5, -4.5j], [-1.5 + 2j, 7.25 + 1j]])


def read(folder, content):
    path = folder / "matrix.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    contents = list_contents(path)
    return contents.load(*contents.variables)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("i", "j").replace("0.001", "1E-3"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", ").replace("\n", ",\r\n"),
        CLEAN.replace(",", "  ").replace("+", " + ").replace("5-", "5 - "),
        CLEAN.replace("-", "−").replace("\n", "\r"),
        '"0,5+1,25i","-2,5-0,001i"\n"3,5","-4,5i"\n"-1,5+2i","7,25+i"\n',
        " (0.5+1.25j) (-2.5+-0.001j)\n (3.5+0j) (0-4.5j)\n (-1.5+2j) (7.25+1j)\n",
        "\n\n" + CLEAN.replace("\n", "\n,\n"),
        "Capture of 3 May 2026\n\nslot 1,slot 2\n" + CLEAN,
        "# numpy's header\n% MATLAB's\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",0,1\n" + "".join(f"{n},{line}\n" for n, line in enumerate(CLEAN.split())),
        ("Kanäle\n" + CLEAN).encode("cp1252"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    ],
)
def test_each_way_of_saving_gives_the_same_matrix(tmp_path, content):
    assert np.array_equal(read(tmp_path, content), VALUES)


@given(
    values=arrays(
        np.complex128,
        st.tuples(st.integers(1, 4), st.integers(1, 4)),
        elements=st.complex_numbers(min_magnitude=1e-9, max_magnitude=1e9),
    ),
    delimiter=st.sampled_from([",", ";", "\t", " "]),
)
def test_what_numpy_writes_comes_back(tmp_path_factory, values, delimiter):
    path = tmp_path_factory.mktemp("text") / "written.txt"
    np.savetxt(path, values, delimiter=delimiter)
    assert np.array_equal(read(path.parent, path.read_bytes()), values)


@pytest.mark.parametrize(
    "header",
    [
        "re1,im1,re2,im2",
        "I,Q,I,Q",
        "i_0,q_0,i_1,q_1",
        "# real imag real imag",
        '"# re","im","re","im"',
        "Re(a),Im(a),Re(b),Im(b)",
        "a_I,a_Q,b_I,b_Q",
    ],
)
def test_columns_that_a_header_pairs_up_are_joined(tmp_path, header):
    rows = "".join(",".join(map(str, row)) + "\n" for row in VALUES.view(float))
    assert np.array_equal(read(tmp_path, f"{header}\n{rows}"), VALUES)


def test_parts_are_found_in_any_order_and_behind_row_numbers(tmp_path):
    assert read(tmp_path, ",imag,real\n0,0.5,1.5\n1,2.5,3.5\n2,1.0,0.0\n").tolist() == [
        [1.5 + 0.5j],
        [3.5 + 2.5j],
        [1j],
    ]


def test_a_bare_i_is_a_number(tmp_path):
    assert read(tmp_path, "i,j\n-i,1\n").tolist() == [[1j, 1j], [-1j, 1]]


def test_whole_numbers_are_not_taken_for_decimals_or_labels(tmp_path):
    assert read(tmp_path, "1,-1\n-1,1\n").tolist() == [[1, -1], [-1, 1]]
    assert read(tmp_path, "1,1,0\n0,1,1\n").tolist() == [[1, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("only,words\n", "no numbers"),
        ("1.5,2.5\n3.5\n4.5,5.5\n", "line 2 has 1 values"),
        ("1.5,2.5\n3.5,NaN\n", "line 2, column 2"),
        ("1.5,oops\n3.5,4.5\n", "line 1, column 2"),
        ("NaN,NaN\n3.5,4.5\n", "line 1, column 1"),
        ("1.5\t\t2.5\n3.5\t4.5\t\n", "line 1, column 2"),
        ("1.5,(2.5)\n3.5,4.5\n", "line 1, column 2"),
        ("0,5\n1,25\n", "separate columns or mark decimals"),
        ("1,234;5\n2,345;6\n", "thousands"),
        ("1.234,5;2\n3;4\n", "thousands"),
        ("time,re,im\n0.1,0.5,1.5\n0.2,2.5,3.5\n", "imaginary parts"),
        ("I,Q\n0.5,\n2.5,\n", "imaginary parts"),
        ("0.5 +1.5i\n2.5 -3.5i\n", "imaginary parts"),
        ("1,2,3\n4,5,6\n", "column numbers or data"),
        ("1;0.5\n2;0.7\n3;0.9\n", "row numbers or data"),
        (CLEAN[:-6], "truncated"),
    ],
)
def test_faults_and_ambiguity_are_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
