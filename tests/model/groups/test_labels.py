"""Labels decide where a value goes, and what they leave open draws a warning or an error."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ocp
from ocp.errors import ModelWarning

pytestmark = pytest.mark.filterwarnings(
    "error::ocp.errors.ModelWarning", "ignore:.*was taken for the first of the two indices"
)

AGES = ["0-4", "5-9", "10-14"]
CODES = ["06001", "06013", "06041"]


@pytest.fixture
def file(tmp_path):
    def saved(text, name="data.csv", **keys):
        (tmp_path / name).write_text(text.replace("|", "\n"), encoding="utf-8")
        return {"file": str(tmp_path / name), **keys}

    return saved


def read(groups, dynamics="0", **entries):
    """The values of N[a], M[a] or C[a,b], each as a flat list."""
    keys = {"N": "N[a]", "M": "M[a]", "C": "C[a,b]"}
    problem = ocp.Problem(
        time={"end": 1},
        groups={"a": groups, "b": "a"},
        parameters={keys[name]: entry for name, entry in entries.items()},
        states={"x[a]": 1},
        dynamics={"x[a]": dynamics},
    )
    return list(problem.numbers.parameters.values())


@pytest.mark.parametrize("header", ["a", "geoid", "unit", "whatever"])
@pytest.mark.parametrize("codes", [["6041", "6001", "6013"], ["6041.0", "6001.0", "6013.0"]])
def test_codes_match_without_their_zeros(file, header, codes):
    text = f"{header},n|" + "|".join(map("{},{}".format, codes, (3, 1, 2)))
    assert read(CODES, N=file(text, column="n")) == [1, 2, 3]
    assert read(CODES, N=file(text)) == [1, 2, 3]


@pytest.mark.parametrize("rows", ["6041,3|6001,1|6099,2", "7041,3|7001,1|7013,2"])
def test_codes_that_do_not_match_are_refused(file, rows):
    with pytest.raises(ocp.ModelError, match="no value for the group"):
        read(CODES, N=file(f"geoid,n|{rows}", column="n"))


def test_counted_groups_take_the_labels_of_their_first_table(file):
    first = file("town,n|ely,1|bath,2|york,3", "n.csv", column="n")
    with pytest.warns(ModelWarning, match="another order"):
        found = read(3, N=first, M=file("town,m|york,30|ely,10|bath,20", column="m"))
    assert found == [1, 2, 3, 10, 20, 30]
    with pytest.raises(ocp.ModelError, match="same labels"):
        read(3, N=first, M=file("town,m|york,30|ely,10|hull,20", column="m"))


def test_ages_sorted_as_text_do_not_meet_a_bare_matrix_in_silence(file):
    ages = file("age|0-4|10-14|5-9", "ages.csv", column="age")
    with pytest.warns(ModelWarning, match="no labels.*not that of their ages"):
        read(ages, C=file("1,2,3|4,5,6|7,8,9"))


def test_typed_ages_out_of_order_draw_a_warning_where_people_age():
    with pytest.warns(ModelWarning, match="list them as 0-4, 5-9, 10-14"):
        read(["0-4", "10-14", "5-9"], dynamics="x[a-1] - x[a]")


@pytest.mark.parametrize(
    "sides", [("from", "to"), ("age_participant", "age_contact"), ("origin", "destination")]
)
def test_a_long_table_is_oriented_by_its_words(file, sides):
    rows = [("n", "n", 1), ("n", "s", 2), ("s", "n", 3), ("s", "s", 4)]
    for pattern in ("{0},{1},{2}", "{1},{0},{2}"):
        text = "|".join(pattern.format(*row) for row in [(*sides, "c"), *rows])
        assert read(["n", "s"], C=file(text, column="c")) == [1, 2, 3, 4]


def test_absent_pairs_take_a_stated_value(file):
    text = "from,to,c|n,s,2|s,s,4"
    assert read(["n", "s"], C=file(text, column="c", fill=0)) == [0, 2, 0, 4]
    with pytest.raises(ocp.ModelError, match="fill = 0"):
        read(["n", "s"], C=file(text, column="c"))


def test_a_matrix_that_is_reciprocal_only_when_transposed_draws_a_warning():
    people = np.array([100.0, 400, 50])
    contacts = np.array([[900, 300, 40], [300, 2000, 90], [40, 90, 100]]) / people[:, None]
    force = "sum(b, C[a,b]*x[b]/N[b])"
    read(AGES, force, N=people, C=contacts)
    with pytest.warns(ModelWarning, match="reciprocal only when transposed"):
        read(AGES, force, N=people, C=contacts.T)


@pytest.mark.parametrize(
    "text",
    [
        "age,0-4,5-9,10-14,notes|5-9,4,5,6,survey|0-4,1,2,3,|10-14,7,8,9,see 2019",
        "0-4,5-9,10-14,age|4,5,6,5-9|1,2,3,0-4|7,8,9,10-14",
        "land,age,0-4,5-9,10-14|ZA,5-9,4,5,6|ZA,0-4,1,2,3|ZA,10-14,7,8,9",
        ",0-4,5-9,10-14,Total|0-4,1,2,3,6|5-9,4,5,6,15|10-14,7,8,9,24|Grand Total,12,15,18,45",
    ],
)
def test_a_matrix_may_have_other_columns(file, text):
    assert read(AGES, C=file(text)) == [1, 2, 3, 4, 5, 6, 7, 8, 9]


@pytest.mark.parametrize("column", [{}, {"column": "n"}])
def test_per_cent_signs_draw_a_warning(file, column):
    with pytest.warns(ModelWarning, match="not divided by 100"):
        assert read(AGES, N=file("age,n|0-4,4%|5-9,5%|10-14,6%", **column)) == [4, 5, 6]


def test_subclasses_of_arrays_are_read_for_what_they_hold():
    with pytest.warns(PendingDeprecationWarning):
        matrix = np.matrix([[1, 2], [3, 4]])
    assert read(2, C=matrix) == [1, 2, 3, 4]
    with pytest.raises(ocp.ModelError, match=r"masked entry, at \[1\]"):
        read(3, N=np.ma.masked_equal([1, -9, 3], -9))


@pytest.mark.parametrize("column", [{}, {"column": "n"}])
def test_of_two_sheets_that_could_serve_none_is_taken_in_silence(tmp_path, column):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"age": AGES, "n": [1, 2, 3]}).to_excel(book, sheet_name="old", index=False)
        pd.DataFrame({"age": AGES, "n": [4, 5, 6]}).to_excel(book, sheet_name="new", index=False)
    entry = {"file": tmp_path / "book.xlsx", **column}
    with pytest.raises(ocp.ModelError, match="sheets old, new"):
        read(AGES, N=entry)
    assert read(AGES, N=entry | {"sheet": "new"}) == [4, 5, 6]


@pytest.mark.parametrize("column", [{}, {"column": "n"}])
def test_a_formula_with_no_result_is_refused(tmp_path, column):
    book = openpyxl.Workbook()
    for row in [("age", "n"), ("0-4", 1), ("5-9", "=B2*2"), ("10-14", 3)]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ocp.ModelError, match=r"row 3.*formula has no saved result"):
        read(AGES, N={"file": tmp_path / "book.xlsx", "fill": 0, **column})


def test_a_file_of_one_column_may_have_spaces_in_its_labels(file):
    ages = file("age|5 to 9 years|10 to 14 years|Under 5 years", column="age")
    people = {"values": {"Under 5 years": 1, "5 to 9 years": 2, "10 to 14 years": 3}}
    assert read(ages, N=people) == [2, 3, 1]


def test_age_bands_that_became_dates_draw_a_warning(file):
    with pytest.warns(ModelWarning, match="'09-May' looks like an age band"):
        read(file("age|0-4|09-May|Oct-14|15+", column="age"))


def test_a_corner_that_names_the_second_side_draws_a_warning(file):
    rows = ",n,s|n,1,2|s,3,4"
    with pytest.warns(ModelWarning, match="suggests the reverse"):
        read(["n", "s"], C=file("age_to" + rows))
    assert read(["n", "s"], C=file("Contacts" + rows)) == [1, 2, 3, 4]
    assert read(["n", "s"], C=file("b/a" + rows)) == [1, 3, 2, 4]


def test_a_scale_in_the_header_of_a_vector_draws_a_warning(file):
    with pytest.warns(ModelWarning, match="no allowance for 'thousands'"):
        read(AGES, N=file("age,people (thousands)|0-4,1|5-9,2|10-14,3"))


def test_a_row_of_totals_may_lack_a_value(file):
    assert read(AGES, N=file("age,n,k|0-4,1,7|5-9,2,7|10-14,3,7|Total,,21", column="n")) == [
        1,
        2,
        3,
    ]
    long = file("from,to,c|n,n,1|n,s,2|s,n,3|s,s,4|Total,,10", column="c")
    assert read(["n", "s"], C=long) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "line"), [(",n,s|n,1,#DIV/0!|s,3,4", 2), ("1.5,two|3,4", 1), ("1.5x,2.5|3,4", 1)]
)
def test_a_first_row_with_a_stray_word_is_no_header(file, text, line):
    with pytest.raises(ocp.ModelError, match=f"line {line}.*is not a number"):
        read(["n", "s"], C=file(text, fill=0))
