"""The columns of participants.tsv in the group's tables."""

import json

import pytest

from tests.scans import assert_refused, run_app
from tests.studies import column_of, run_group, write_scan


@pytest.fixture
def study(tmp_path):
    for name in ("sub-01_ses-a", "sub-01_ses-b", "sub-02_ses-a"):
        write_scan(tmp_path, name)
    return tmp_path


@pytest.mark.parametrize(
    "text",
    [
        "participant_id\tage\nsub-02\t61\nsub-01\t34\nsub-03\t9\n",
        "age\tparticipant_id\n34\t01\n61\tSub-02",
        '\ufeffOur study;\r\n"Participant ID";"age";\r\nsub-01; 34 ;\r\n;;\r\nsub-02;61;\r\n',
        '"a, b",participant_id,age\n"c, d",sub-01,34\n"two\nlines",sub-02,61\n',
        "\tparticipant_id\tage\n0\tsub-01\t34\n1\tsub-02\t61\n2\tsub-02\t61\n",
        "participant_id\tage\nsub-01\t34\nsub-02\t61\n".encode("utf-16"),
    ],
)
def test_each_form_of_the_table_is_joined_to_both(study, text):
    result = run_group(study, participants=text)
    for table in ("qc", "regions"):
        assert column_of(result, "age", table) == ["34", "34", "61"]
        assert column_of(result, "participant_id", table) == ["sub-01", "sub-01", "sub-02"]
    assert "warning" not in result.log


@pytest.mark.finding("participants-column-renamed")
def test_text_stays_text_and_numbers_stay_numbers(study):
    kept = ["007", "1.50", "-1.5", "-1e-3", "+", "NA", "TRUE", 'a "b" c', '"a" b', '5"', "Müller"]
    formulas = ["=1+1", "@SUM(A1)", "-2+3", "+A1"]
    names = [f"c{n}" for n in range(len(kept + formulas))]
    lines = [["participant_id", *names, "=A1"], ["sub-01", *kept, *formulas, "x"], ["sub-02"]]
    result = run_group(study, participants="\n".join(map("\t".join, lines)))
    assert [column_of(result, name)[0] for name in names] == kept + [f"'{f}" for f in formulas]
    assert column_of(result, "'=A1") == ["x", "x", "n/a"]


def test_our_columns_keep_their_names_and_meaning(study):
    (study / "bids/participants.json").write_text('{"status": {"Levels": {"ill": "Has it"}}}')
    header = "participant_id\tstatus\tMean\tparticipant_Mean\tage\tage\tchi_mean"
    result = run_group(study, participants=f"{header}\nsub-01\till\ta\tb\tc\td\te\nsub-02\n")
    assert column_of(result, "status")[0] == "ok"
    expected = {
        "mean": "0.05", "participant_status": "ill", "participant_participant_Mean": "a",
        "participant_Mean": "b", "age": "c", "age_2": "d", "chi_mean": "e",
    }  # fmt: skip
    assert {name: column_of(result, name, "regions")[0] for name in expected} == expected
    described = json.loads((result.out / "group_regions.json").read_text())
    assert described["participant_status"]["Levels"] == {"ill": "Has it"}
    assert "named participant_status" in result.log


@pytest.mark.parametrize(
    ("rows", "ages", "warning"),
    [
        ("sub-01\t34", ["34", "34", "n/a"], "no row for sub-02,"),
        ("sub-01\t\nsub-02\tn/a", ["n/a"] * 3, ""),
        ("1\t34\n2\t61", ["34", "34", "61"], "1 as sub-01, 2 as sub-02"),
        ("1\t9\n01\t34\nsub-2\t61", ["34", "34", "n/a"], "no row for sub-02,"),
        ("sub-01\t34\n01\t35\nsub-02\t61", ["n/a", "n/a", "61"], "disagree on age of sub-01"),
        ("sub-01\t34\tses-a\nsub-01\t35\tb\nsub-02\t61", ["34", "35", "61"], ""),
        ("sub-01\t34\tses-a\nsub-02\t61", ["34", "n/a", "61"], "no row for sub-01_ses-b"),
    ],
)
def test_a_scan_gets_only_what_is_surely_its_own(study, rows, ages, warning):
    result = run_group(study, participants=f"participant_id\tage\tsession_id\n{rows}\n")
    assert column_of(result, "age") == ages
    assert column_of(result, "session_id") == ["ses-a", "ses-b", "ses-a"]
    for said in (result.log, (result.out / "group.html").read_text()):
        assert warning in said if warning else "participants.tsv" not in said
        assert str(study / "bids") not in said


@pytest.mark.finding("participants-row-missing")
def test_a_bare_number_is_not_given_to_another_subject(study):
    (study / "bids/sub-1").mkdir()
    result = run_group(study, participants="participant_id\tage\n1\t9\n02\t61\n")
    assert column_of(result, "age") == ["n/a", "n/a", "61"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("subject\tage\nsub-01\t34\n", "names one participant_id"),
        ("participant_id,age,sex\nsub-01,34,5,F\n", "line 2 has more cells"),
    ],
)
@pytest.mark.finding("participants-tsv-unreadable")
def test_a_table_that_cannot_be_read_costs_only_its_columns(study, text, cause):
    plain = (run_group(study).out / "group_regions.tsv").read_text()
    result = run_group(study, participants=text)
    assert cause in result.log and (result.out / "group_regions.tsv").read_text() == plain


def test_an_unknown_column_for_the_colours_is_refused(study):
    assert_refused(run_app(study, "--color-by", "sex", level="group"), "does not exist")
    (study / "bids/participants.tsv").write_text("participant_id\tgroup\n")
    assert_refused(run_app(study, "--color-by", "grop", level="group"), "--color-by", "'group'?")
