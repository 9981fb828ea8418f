import pytest

from keytide.authority.enrolment.name_list import read_name_list
from keytide.schemas.errors import InputError
from tests.harness.saved_forms import SAVED_FORMS

TABLE = 'name,groups,site\nCafé 1,"north,all",x\n007,,y\nStraße,south,z\n'
EXPECTED = [("café 1", ("all", "north")), ("007", ()), ("straße", ("south",))]
SEMICOLONS = 'name;groups;site\nCafé 1;"north;all";x\n007;;y\nStraße;south;z\n'


@pytest.fixture
def read(tmp_path):
    def read(data, file="fleet.csv", **options):
        (tmp_path / file).write_bytes(data.encode() if isinstance(data, str) else data)
        return [(row.name, row.groups) for row in read_name_list(tmp_path / file, **options).rows]

    return read


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_reads_as_the_clean_one(read, form):
    assert read(SAVED_FORMS[form](TABLE)) == EXPECTED
    assert read(SAVED_FORMS[form]("Café 1\n007\n"), "fleet.txt") == [("café 1", ()), ("007", ())]


@pytest.mark.parametrize(
    "data",
    [
        TABLE.encode("cp1252"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        "name\tgroups\nCafé 1\tnorth, all\n007\nStraße\tsouth\n",
        "Fleet, as of March,,\n,,\n" + TABLE + ",,\n,,\n",
        "#TYPE System.Management.Automation.PSCustomObject\n" + TABLE,
        TABLE.replace("name,groups", ' "NAME" , Groups '),
        TABLE.replace("007", '"=""007"""'),
        TABLE.replace("007", "'007"),
        TABLE.replace("007", "\ufeffName,Groups,Site\n007"),
        "site,groups,name\nx,north|all,Café 1\ny,,007\nz,south,Straße\n",
    ],
)
def test_tables_as_spreadsheets_and_shells_save_them(read, data):
    assert read(data) == EXPECTED


@pytest.mark.parametrize("data", ["Name\na\nb\n", "\nName\n----\na\nb\n\n", "Our fleet\n\nname\na\nb"])
def test_a_lone_header_is_never_a_device(read, data):
    assert read(data, "fleet.txt") == [("a", ()), ("b", ())]


def test_options_settle_what_is_ambiguous(read):
    assert read("Serial No,name\n007,x\n", column="serial no") == [("007", ())]
    assert read("name\nPump, B\n#1\n", "fleet.txt", header=False) == [("name", ()), ("pump, b", ()), ("#1", ())]
    assert read("name\nНасос\n".encode("cp1251"), encoding="cp1251") == [("насос", ())]


@pytest.mark.parametrize(
    ("data", "file", "cause"),
    [
        ("device,site\na,x\n", "f.csv", 'no "name" column.*--column'),
        ("Gerät\na\n", "f.csv", "--no-header"),
        ("Hostname\na\n", "f.txt", "row 1.*looks like a header"),
        ("a\n# spare\n", "f.txt", "row 2.*comment"),
        ("a\nname\nb\n", "f.txt", "row 2.*could be a header"),
        ("name\nНасос\n".encode("cp1251"), "f.csv", "row 2.*--encoding"),
        ("name\nCafé\n".encode("mac-roman"), "f.csv", "--encoding"),
        ("name\nCafé\n".encode("cp850"), "f.csv", "--encoding"),
        ("name\nCafé\n".encode() + "Büro\n".encode("cp1252"), "f.csv", "--encoding"),
        ("name\n3.59E+14\n", "f.csv", "row 2.*rounded"),
        ("name,site\na,x\n,y\n", "f.csv", "row 3.*empty"),
        ("name,groups\na,north,all\n", "f.csv", "row 2.*more cells"),
        ('name\na\n"b\nc\n', "f.csv", "row 3"),
        ("name,wrap_to\na,age1bad\n", "f.csv", "row 2: wrap_to"),
        ("name,Name\na,b\n", "f.csv", "two columns"),
        ("name,n\na,1\nTotal,1\n", "f.csv", "row 3.*total"),
        ("```csv\nname\na\n```\n", "f.csv", "row 4.*fence"),
        ("name\n", "f.csv", "no names"),
        ("", "f.txt", "no names"),
        (b"PK\x03\x04...", "f.xlsx", "save it as CSV"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(read, data, file, cause):
    with pytest.raises(InputError, match=cause):
        read(data, file)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("ID    DEVICE NAME   STATE\n11    north-gate    up\n", "lined up"),
        ('{"thingName": "north-gate"}\n', "JSON"),
        ('[\n  "north-gate"\n]\n', "JSON"),
        ("<?xml version='1.0'?>\n<things/>\n", "XML"),
        ("devices:\n- north-gate\n- south-gate\n", "YAML"),
        ("[cameras]\nnorth-gate\n", "settings"),
        ("DevEUI\n0011223344556601\n", "header"),
        ("thingName\nnorth-gate\n", "header"),
        ("Kennung\n00:11:22:33:44:55\n00:11:22:33:44:56\n", "header"),
        ("Kennung\n-------\nnorth-gate\n", "rule"),
        ("name\n#N/A\nnorth-gate\n", "row 2.*error value"),
        ("north-gate\n#REF!\n", "row 2.*error value"),
        ("name\nnorth-gate\nNULL\n", "row 3.*missing value"),
        ("name,groups\nnorth-gate,NaN\n", "row 2.*missing value"),
        ("name,groups\nnorth-gate,\"['a', 'b']\"\n", "row 2.*a;b"),
        ("north-gate\n(1 row)\n", "row 2.*total"),
    ],
)
def test_what_is_not_a_list_of_names_is_refused(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data, "export.txt")


@pytest.mark.parametrize("first", ["gateway", "Madrid", "david", "pump  7", "00:11:22:33:44:55", "a@b.example"])
def test_a_plain_list_may_begin_with_any_ordinary_name(read, first):
    assert len(read(f"{first}\ncam-1\ncam-2\n", "fleet.txt")) == 3


@pytest.mark.parametrize(
    "data", ["| name | x |\n|:--|--|\n| a | 1 |\n", "+------+\n| name |\n+------+\n| a |\n+------+\n"]
)
def test_the_rules_of_a_drawn_table_are_not_devices(read, data):
    assert read(data, "table.txt") == [("a", ())]
