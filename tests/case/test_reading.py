"""Files as people save and type them, overrides, and the case as resolved."""

import codecs
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from case.support import ROD, load, on_file, refusal, write
from dgtime.case import load_case
from dgtime.case.document import read_document
from dgtime.case.schema import plain, resolve
from dgtime.case.tables import TableFiles
from dgtime.errors import InputError

SAVED = {
    "utf-8 with a mark": ROD.encode("utf-8-sig"),
    "utf-16": ROD.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + ROD.encode("utf-16-be"),
    "utf-16 without a mark": ROD.encode("utf-16-le"),
    "utf-32": ROD.encode("utf-32"),
    "a western code page": ROD.encode("cp1252"),
    "a japanese code page": ROD.replace("µm", "ソ表").encode("shift_jis"),
    "crlf": ROD.replace("\n", "\r\n").encode(),
    "cr": ROD.replace("\n", "\r").encode(),
    "no last line end": ROD.strip().encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_means_the_same_however_it_is_saved(way, shared_path):
    assert load(shared_path, text=SAVED[way]).resolved == load(shared_path).resolved


@pytest.mark.parallel([1, 2])
def test_paths_may_have_spaces_accents_and_backslashes(shared_path):
    folder = shared_path / "mes données"
    mesh = (Path(__file__).parents[1] / "meshes" / "files" / "rod.msh").read_bytes()
    write(write(folder / "x", "").parent / "maillé" / "la tige.msh", mesh)
    case = load_case(
        write(folder / "cas été.toml", ROD.encode("utf-16")), [r"mesh.file='maillé\la tige.msh'"]
    )
    assert case.problem.space.dofmap.index_map.size_global == 9


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ("time.end=2", "time.end=2.0"),
        ("time.steps=8.0", "time.steps=8"),
        ('time.grading="16/3"', f"time.grading={16 / 3}"),
        ('time.steps="16*r"', "time.steps=8"),
        ('mesh.cells=["0.3/0.1"]', "mesh.cells=[3]"),
        ("mesh.cells=5", "mesh.cells=[5]"),
        ('mesh.upper="4*r"', "mesh.upper=[2]"),
        ("output.probes={ a = 0.5 }", "output.probes={ a = [0.5] }"),
        ("output.times=[1, 0.25, 0.5, 0.25]", "output.times=[0.25, 0.5, 1]"),
        ('output.times="r"', "output.times=[0.5]"),
        ('equation.decay={ order = "1 - r" }', "equation.decay=[{ order = 0.5, coefficient = 1 }]"),
        ("equation.projection=L2", "equation.projection=l2"),
        ("equation.initial=1 + t", "equation.initial=1"),
        ("format=1", "time.degree=1"),
    ],
)
def test_a_value_means_the_same_however_it_is_typed(typed, clean, shared_path):
    assert load(shared_path, typed).resolved == load(shared_path, clean).resolved


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("end = 0,5", "decimal comma"),
        ("end = 16/3", "needs quotes"),
        ("end = .5", "a digit on each side"),
        ("end = “1”", "straight quotes"),
        ("end =\u00a01", "non-breaking space"),
        ("end: 1", "key = value"),
        ("end = True", "lower case"),
        (r'end = "C:\meshes"', "with / rather"),
    ],
)
def test_a_line_that_is_not_toml_is_quoted_with_the_likely_cause(line, cause, shared_path):
    message = refusal(shared_path, text=ROD.replace("end = 1", line))
    assert message.startswith("line 14, `end")
    assert cause in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ROD + "steps = 5\n", "once"),
        (ROD + "[output]\nprobes = { 'côté' = 0.5 }", "Save the file as UTF-8"),
        (ROD + "nodes = " + "[" * 5000, "nested too deeply"),
        (ROD + "degree = " + "9" * 5000, "too many digits"),
        ("#" * 17 * 2**20, "at most 16 MiB"),
        ("# Nothing yet.", "has no keys"),
        (f"```toml\n{ROD}```", "backticks"),
        ("\x89PNG\r\n\x1a\n", "line 1"),
    ],
    ids=lambda text: text[-12:],
)
def test_an_unreadable_file_is_refused(content, cause, shared_path):
    assert cause in refusal(shared_path, text=content.encode("latin-1"))


@pytest.mark.parallel([1, 2])
def test_a_missing_file_or_a_folder_is_refused_on_every_rank(shared_path):
    with pytest.raises(InputError, match=r"absent\.toml: there is no such file"):
        load_case(shared_path / "absent.toml")
    with pytest.raises(InputError, match="cannot be read"):
        load_case(shared_path)


def test_parameters_may_use_each_other_in_any_order(shared_path):
    text = ROD.replace("r = 0.5", 'gamma = "gamma(1 + lambda)"\nlambda = "2*r"\nr = 1.5')
    assert load(shared_path, text=text).resolved["parameters"] == {
        "gamma": 6,
        "lambda": 3,
        "r": 1.5,
    }


def test_overrides_reach_into_lists_and_quoted_names_and_the_last_wins(shared_path):
    case = load(
        shared_path,
        "equation.diffusion[1].order=0.6",
        "equation.diffusion.0.coefficient = 1 + x",
        'output.probes."a.b=c"=0.25',
        "parameters.r=3",
        "time.steps=5",
        "time.steps=2*r",
    )
    assert case.resolved["equation"]["diffusion"] == [
        {"order": 0.2, "coefficient": "1 + x"},
        {"order": 0.6, "coefficient": 1},
    ]
    assert case.probes == {"a.b=c": (0.25,)}
    np.testing.assert_allclose(case.schedule.nodes, np.linspace(0, 1, 7))


def test_an_override_displaces_the_other_ways_to_say_the_same(shared_path):
    def resolved(*overrides):
        return load(shared_path, *overrides).resolved

    assert resolved("time.tolerance=1e-4")["time"] == {"end": 1, "tolerance": 1e-4}
    assert resolved("time.nodes=[0, 2]")["time"] == {"end": 2, "nodes": [0, 2], "degree": 1}
    assert resolved("time.nodes=[0, 2]", "time.steps=3")["time"]["end"] == 2
    boundary = resolved("boundary.xmin.value=1", "boundary.xmin.flux=2")["boundary"]
    assert boundary == {"xmin": {"flux": 2}, "rest": {"value": 0}}


def test_a_case_with_only_an_end_is_adaptive(shared_path):
    assert load(shared_path, text=ROD.replace("steps = 4", "")).schedule.tolerance == 1e-6


def test_the_resolved_case_resolves_to_itself():
    files = [*(Path(__file__).parents[1] / "cases").glob("*.toml")]
    assert len(files) >= 18
    for file in files:
        resolve_here = partial(resolve, files=TableFiles(file.parent))
        resolved = json.loads(json.dumps(plain(resolve_here(read_document(file))), allow_nan=False))
        assert plain(resolve_here(resolved)) == resolved


def test_the_digest_tells_mesh_files_apart(shared_path):
    names = ["plate_41_text.msh", "plate_41_text.msh", "plate_no_groups.msh"]
    first, again, other = (load(shared_path, on_file(name)).mesh_digest for name in names)
    assert first == again != other
    assert load(shared_path).mesh_digest is None
