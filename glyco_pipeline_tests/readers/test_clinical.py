import pytest

from glyco_pipeline.errors import UnreadableFile
from glyco_pipeline.readers.clinical import read_clinical
from glyco_pipeline.readers.options import Reading
from glyco_pipeline.readers.recording import RawFile

CLEAN = "patient_id,age,sex,hba1c\n007,30,female,6.5\n8,41,male,\n9,52,male,7.25\n"
EXPECTED = {
    ("007", "age"): 30, ("8", "age"): 41, ("9", "age"): 52,
    ("007", "sex"): "female", ("8", "sex"): "male", ("9", "sex"): "male",
    ("007", "hba1c"): 6.5, ("9", "hba1c"): 7.25,
}  # fmt: skip


def read(content):
    content = content.encode() if isinstance(content, str) else content
    rows, warnings = read_clinical(RawFile("facts.csv", content), Reading())
    values = rows.set_index(["patient_id", "name"]).reindex(columns=["number", "category"])
    return values["number"].astype(object).fillna(values["category"]).dropna().to_dict(), warnings


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "Clinic list\n\n" + CLEAN.replace("patient_id", "Subject ID"),
        CLEAN.replace("male,\n", "Male ,N/A\n").replace("6.5", "6.5 %"),
    ],
    ids=["clean", "utf-16", "semicolons", "title", "spelling"],
)
def test_variants_read_alike(content):
    assert read(content) == (EXPECTED, [])


def test_the_papers_23_columns():
    header = ",".join(f"fact {number}" for number in range(23))
    values, _ = read(f"id,{header}\na{',1' * 20}{',yes' * 3}\nb{',2' * 20}{',no' * 3}\n")
    assert (len(values), values["b", "fact 19"], values["b", "fact 22"]) == (46, 2, "no")


def test_names_and_free_text_are_not_kept():
    values, warnings = read("id,Name,ward note,age\n1,AAA,x,30\n2,AAA,y,40\n3,CCC,z,50\n")
    assert {name for _, name in values} == {"age"}
    assert len(warnings) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: a clinical file needs a patient_id column"),
        (CLEAN + "8,20,male,6\n", "line 5: this patient already has a row"),
        (CLEAN + ",20,male,6\n", "line 5: the patient id is blank"),
        (CLEAN.replace("41", "4l"), "line 3: column 'age' holds numbers"),
        (CLEAN.replace("6.5", "6,5"), "line 2: the row has more cells"),
        (CLEAN.replace("sex", "age"), "line 1: columns need distinct names"),
        ("patient_id,age\n", "line 1: no column holds"),
    ],
)
def test_refusals_name_the_file_and_line(content, message):
    with pytest.raises(UnreadableFile, match=f"facts.csv, {message}"):
        read(content)
