"""Model files as they come: made on Windows, split over folders, with commands we must not run."""

import os

import numpy as np
import pytest
from dss_reference import BASES, HEAD, write

import dsse_lib as dsse
from dsse_lib.network import feeder, text_file
from dsse_lib.network.opendss import script as dss_script

LOAD = "New Load.Café Bus1=m kV=12.47 kW=500 kvar=100"


def voltages(path):
    return dsse.power_flow(dsse.load_feeder(path)).voltage_pu


@pytest.fixture
def expected(tmp_path_factory):
    return voltages(write(tmp_path_factory.mktemp("clean"), LOAD.replace("é", "e")))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_windows_model_loads_and_leaves_no_trace(encoding, expected, tmp_path, monkeypatch):
    model, elsewhere = tmp_path / "My Feeder (2)", tmp_path / "elsewhere"
    (model / "Sub Folder").mkdir(parents=True)
    elsewhere.mkdir()
    files = {
        "Run.DSS": f"""Clear
            Set DataPath="C:\\Users\\Someone\\Models"
            Compile (C:\\Users\\Someone\\Models\\CIRCUIT.dss)
            Redirect "sub folder\\LOADS.dss"  ! größer
            /* New Load.commented bus1=m kw=900
            */
            New Loadshape.day npts=2 mult=(file=..\\nowhere\\day.csv) action=normalize
            New Loadshape.flat npts=2 mult=(1 1) action=dblsave
            New EnergyMeter.head Line.head action=save
            New Monitor.head Line.head
            Set DemandInterval=yes TraceControl=yes Recorder=yes Log=yes Editor=notepad.exe
            {BASES}
            BusCoords XY.CSV
            Solve
            Show Voltages LN Nodes
            Plot Circuit Power Max=2000
            Export Voltages {elsewhere / "v.csv"}
            Save Circuit Dir={model / "saved"}
            Dump debug
            FileEdit Run.DSS
            Set mode=yearly number=8760
            Solve
            Export Monitors head""",
        "circuit.dss": HEAD,
        "Sub Folder/loads.DSS": "Redirect .\\More Loads",
        "Sub Folder/more loads.dss": LOAD,
        "xy.csv": "Bus,X,Y\nSRC,0,0\nM, 3.5, 4",
    }
    for name, text in files.items():
        (model / name).write_text(text, encoding, newline="\r\n")
    monkeypatch.chdir(elsewhere)
    before = contents(tmp_path)

    loaded = dsse.load_feeder(os.path.relpath(model / "Run.DSS"))

    np.testing.assert_allclose(dsse.power_flow(loaded).voltage_pu, expected, atol=1e-9)
    assert "load.café" in loaded.injections["element"].tolist()
    assert loaded.nodes.set_index("bus").loc["m", "x"].tolist() == [3.5] * 3
    assert any("day.csv" in note for note in loaded.notes)
    assert contents(tmp_path) == before
    assert os.getcwd() == str(elsewhere)


@pytest.mark.parametrize(
    "text",
    [
        "New Load.x\n~bus1=m, kV = 12.47\nmore kW=(250 2 *) kvar='100'  // a remark",
        "new load.x bus1=m kv=12.47 kw=1\nLoad.x.kW=500 kvar=100",
        "var @kw=500\nnew load.x bus1=m kv=12.47 kw=@kw kvar=100",
        "new load.x bus1=m kv=12.47 kw=500 kvar=100\nnew load.y bus1=m kw=900\nopen load.y 1",
        "new load.x bus1=m kv=12.47 kw=500 kvar=100\nnew load.y bus1=m.1 phases=1\nopen load.y 1 1",
        "new load.x bus1=m kv=12.47 kw=500 kvar=100\nnew vsource.v bus1=m pu=2\nopen vsource.v 1",
        "new load.x bus1=m kv=12.47 kw=500\0\n\0\0\0~ kvar=100 enabled=y\0",
        "new load.x 3 m 12.47 500\nedit load.x kvar=100",
        "new load.x bus1=m kv=12.47 kw=7\nnew load.x kw=500 kvar=100",
        "new load.y bus1=m kv=12.47 kw=500 kvar=100\nnew load.x like=y bus1=m\ndisable load.y",
    ],
)
def test_other_spellings_mean_the_same(text, expected, tmp_path):
    np.testing.assert_allclose(voltages(write(tmp_path, text)), expected, atol=1e-9)


@pytest.mark.parametrize("command", ["DOScmd", "dos", '"doscmd"', "var @c=doscmd\n@c"])
def test_a_shell_command_is_never_run(command, tmp_path, monkeypatch):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    loaded = dsse.load_feeder(write(tmp_path, f"{command} touch {tmp_path / 'ran'}"))
    assert not (tmp_path / "ran").exists()
    assert loaded.notes == ("A shell command (DOScmd) in the script was not run.",)


@pytest.mark.parametrize(
    "text",
    [
        "new generator.g bus1=m UserModel=mine.dll",
        "new generator.g bus1=m\n~ userm=mine.dll",
        "new generator.g bus1=m\ngenerator.g.shaftmodel=mine.dll",
        "new generator.g bus1=m\nbatchedit generator..* usermodel=mine.dll",
        "new generator.g bus1=m h=1 d=1 mine.dll",
        "new storage.s bus1=m dynadll=mine.dll",
        "new pvsystem.p bus1=m\nnew load.l bus1=m\nselect pvsystem.p\nusermodel=mine.dll",
        "new capacitor.c bus1=m\nnew capcontrol.c capacitor=c element=line.head userm=mine.dll",
    ],
)
def test_a_library_is_never_loaded(text, tmp_path):
    with pytest.raises(dsse.InputError, match=r"library mine\.dll .* never loaded"):
        dsse.load_feeder(write(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("redirect master.dss", r"master.dss, line 7: master.dss includes itself"),
        ("redirect mastr.dss", r"line 7: there is no file 'mastr.dss'.*'master.dss'"),
        ("nwe load.x", r"line 7: 'nwe' is not an OpenDSS command"),
        ("new generator.g kww=3", r"line 7: 'kww' is not a known property of generator.g"),
        ("new line.x bus1=m bus2=n linecode=none_such", r"line 7: OpenDSS cannot run .*none_such"),
        ("new load.x bus1=m kw=many", r"line 7: OpenDSS cannot run"),
        ("new line.x bus1=m bus2=n r1=0 x1=0 r0=0 x0=0", r"(?i)line\W+x"),
        ("set allowduplicates=yes\nnew line.head bus1=m bus2=n", "two elements called line.head"),
        ("new load.x bus1=m\nopen load.x 1 1", r"line 8: one phase of load.x cannot be switched"),
        ("clear", r"master.dss, line 8: OpenDSS cannot run `set voltagebases"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(text, message, tmp_path):
    with pytest.raises(dsse.InputError, match=message):
        dsse.load_feeder(write(tmp_path, text))


def test_names_survive_a_file_of_mixed_encodings(tmp_path):
    path = write(tmp_path, "")
    path.write_bytes(path.read_bytes() + LOAD.encode() + "\n! größer".encode("cp1252"))
    assert "load.café" in dsse.load_feeder(path).injections["element"].tolist()


def test_includes_are_limited_in_depth_and_in_number(tmp_path, monkeypatch):
    for k in range(40):
        (tmp_path / f"{k}.dss").write_text(f"redirect {k + 1}.dss\n" * 2)
    (tmp_path / "40.dss").write_text("")
    with pytest.raises(dsse.InputError, match="30 deep"):
        dsse.load_feeder(write(tmp_path, "redirect 0.dss"))
    monkeypatch.setattr(dss_script, "MAX_INCLUDES", 200)
    with pytest.raises(dsse.InputError, match="number 200 in all"):
        dsse.load_feeder(write(tmp_path, "redirect 15.dss"))


def test_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(feeder, "MAX_NODES", 5)
    with pytest.raises(dsse.InputError, match="has 6 nodes, and the limit is 5"):
        dsse.load_feeder(write(tmp_path, ""))
    monkeypatch.setattr(text_file, "MAX_FILE_BYTES", 100)
    with pytest.raises(dsse.InputError, match="is larger than"):
        dsse.load_feeder(write(tmp_path, ""))


def test_what_is_no_feeder_is_refused_with_a_remedy(tmp_path):
    write(tmp_path, "")
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04\0\0\x01")
    (tmp_path / "empty.dss").write_text("! nothing\n")
    for source, message in {
        "ieee124": "Did you mean 'ieee123'",
        tmp_path: "such as master.dss",
        tmp_path / "book.xlsx": "not a text file",
        tmp_path / "empty.dss": "defines no circuit",
        13: "not a int",
    }.items():
        with pytest.raises(dsse.InputError, match=message):
            dsse.load_feeder(source)


def test_editing_a_bundled_feeder_spoils_no_later_load():
    dsse.load_feeder("ieee13").injections["p_kw"] = 0.0
    assert dsse.load_feeder("IEEE13").nominal_kva.real.sum() == pytest.approx(3466, rel=0.01)
