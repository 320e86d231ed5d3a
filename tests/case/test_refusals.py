"""Each wrong case is refused on all ranks, in one line with the key and the way out."""

import datetime
import json
import math

import pytest

from case.support import ROD, SQUARE, on_file, refusal
from dgtime.case.document import read_document
from dgtime.case.examples import example_files
from dgtime.case.schema import plain, resolve
from dgtime.errors import InputError

PLATE = on_file("plate_41_text.msh")
KAPPA = "equation.diffusion[0].coefficient"

# The overrides, how the message begins, and what else it says.
WRONG = [
    (["equation.difusion=[]"], "equation.difusion is not a known key", 'mean "diffusion"'),
    (["outputs.fields=true"], "outputs is not a known key", 'mean "output"'),
    (["time.times=[1]"], "time.times is not a known key", "under [output]"),
    (["equation.decay={ order = 0, rate = 1 }"], "equation.decay.rate", "symbol, coefficient"),
    (["format=2", "novelty=1"], "format is 2", "newer dgtime"),
    (["time=3"], "time is 3", "must be a table"),
    (["equation={}"], "equation.diffusion is missing", "as in"),
    (["equation.diffusion=1"], "equation.diffusion is 1", "order = 0.5"),
    (["equation.diffusion[1].order=1.4"], "equation.diffusion[1].order is 1.4", "below 1"),
    (["equation.diffusion[1].order=1"], "equation.diffusion[1].order is 1", "below 1"),
    (["equation.diffusion[0].order=nan"], "equation.diffusion[0].order is nan", "finite"),
    (["equation.diffusion[0].order=true"], "equation.diffusion[0].order is true", "a number"),
    (["equation.diffusion[0].order=x"], "equation.diffusion[0].order", "must be a constant"),
    (["equation.storage=[{ order = 0 }]"], "equation.storage[0].order is 0", "above 0"),
    (["equation.storage=[]"], "equation.storage", "needs a term"),
    (["equation.storage={ order = 1, coefficient = 0 }"], "equation.storage", "above 0"),
    (["equation.initial=x < 0.3", "equation.projection=ritz"], "equation.projection", '"l2"'),
    ([f"{KAPPA}=-1"], f"{KAPPA} is -1", "must not be negative"),
    ([f"{KAPPA}=0.99 - x"], f'{KAPPA} is "0.99 - x"', "must not be negative"),
    ([f"{KAPPA}=sqrt(0.5 - x)"], KAPPA, "NaN"),
    ([f"{KAPPA}=1 + s"], KAPPA, "It may use"),
    ([*SQUARE, f"{KAPPA}=[[1, 2], [2, 1]]"], KAPPA, "eigenvalue -1"),
    ([*SQUARE, f"{KAPPA}=[[1, '2*x'], ['2*x', 1]]"], KAPPA, "positive semidefinite"),
    ([*SQUARE, f"{KAPPA}=[1, 2]"], KAPPA, "[[1, 0], [0, 1]]"),
    ([PLATE, f"{KAPPA}={{ soft = 1 }}"], f"{KAPPA} has no value in hard", "rest = 0"),
    ([PLATE, f"{KAPPA}={{ sofft = 1 }}"], KAPPA, "This mesh has: soft, whole, hard"),
    ([PLATE, f"{KAPPA}={{ soft = 1, whole = 2 }}"], KAPPA, "overlap"),
    ([PLATE, f"{KAPPA}={{ soft = 1, hard = -2 }}"], f"{KAPPA}.hard is -2", "negative"),
    (["equation.advection={ order = 0, velocity = [1, 0] }"], "equation.advection.velocity", "1D"),
    (["equation.initial=sin(pi*y)"], "equation.initial", "no coordinate y"),
    ([PLATE, "equation.source=z"], "equation.source", "no coordinate z"),
    (["equation.initial=rr*x"], "equation.initial", 'Did you mean "r"'),
    (["equation.initial=log(x - 0.5)"], "equation.initial", "NaN"),
    (["equation.source=9**9**9"], "equation.source", "no finite real value"),
    (["equation.projection=h1"], "equation.projection", '"ritz"'),
    (["equation.point_sources=[{ at = 2 }]"], "equation.point_sources[0].at", "outside the mesh"),
    (["parameters.r='2*r'"], "parameters.r", "depends on itself"),
    (["equation.initial=x", "parameters.x=1"], "parameters.x", "another name"),
    (["parameters.rr=1"], "--set parameters.rr=1", 'Did you mean "r"'),
    (["r=1"], "--set r=1", "parameters.r"),
    (["time.steps"], "--set", "KEY=VALUE"),
    (["equation.diffusion[2].order=0"], "--set", "a list of 2"),
    (["time.end.x=1"], "--set", "no entries"),
    (["time.end=0"], "time.end is 0", "above 0"),
    (["time.end=inf"], "time.end is inf", "finite"),
    (["time.end=0,5"], "time.end", "decimal comma"),
    (["time.steps=2.5"], "time.steps is 2.5", "whole number"),
    (["time.steps=0"], "time.steps is 0", "at least 1"),
    (["time.steps=1e12"], "time.steps", "the limit"),
    (["time.degree=1000"], "time.degree is 1000", "the limit"),
    (["time.degree=[1, 2]"], "time.degree", "each of the 4 intervals"),
    (["time.steps=1000", "time.grading=400"], "time.grading is 400", "underflow"),
    (["time.nodes=[0, 0.5, 0.5, 1]"], "time.nodes[2] is 0.5", "must increase"),
    (["time.nodes=[0, 0.5, 0.2, 1]"], "time.nodes[2] is 0.2", "must increase"),
    (["time.nodes=[0.1, 1]"], "time.nodes[0] is 0.1", "must be 0"),
    (["time.nodes=[0, 1]", "time.end=2"], "time.end is 2", "ends at 1"),
    (["time.tolerance=1e-30"], "time.tolerance is 1e-30", "at least"),
    (["time.tolerance=1e-6", "time.degree=2"], "time.degree", "add time.steps"),
    (["mesh.upper=[0]"], "mesh.upper", "above mesh.lower"),
    (["mesh.cells=[4, 4]"], "mesh.cells", "1D"),
    (["mesh.cells=[1e12]"], "mesh.cells[0]", "the limit"),
    ([*SQUARE, "mesh.cells=[100000, 100000]"], "mesh.cells", "the limit is 100,000,000"),
    ([*SQUARE, "mesh.cells=2000", "mesh.degree=8"], "mesh.cells and mesh.degree", "more ranks"),
    (["mesh.degree=500"], "mesh.degree is 500", "the limit"),
    ([*SQUARE, "mesh.degree=15"], "mesh.degree is 15", "at most 12 in 2D"),
    (["mesh.file=absent.msh"], 'mesh.file is "absent.msh"', "relative to the case file"),
    (["mesh.file=case.toml"], "mesh.file", "(.msh)"),
    ([PLATE, "mesh.cells=4"], "mesh.cells does not go with mesh.file", "either"),
    ([PLATE, "mesh.refinements=20"], "mesh.refinements", "the limit"),
    ([on_file("disc.msh"), "mesh.refinements=1"], "mesh.refinements", "only straight"),
    (["boundary.left_wall.value=1"], "boundary.left_wall", "This mesh has: xmin, xmax"),
    (["boundary.value=1"], "boundary.value", "[boundary.rest]"),
    (["boundary.xmin={ value = 1, flux = 1 }"], "boundary.xmin has value and flux", "exactly one"),
    (["boundary.xmin.outflow=false"], "boundary.xmin has no condition", "exactly one"),
    (["boundary.xmin={ flux = 1, ambient = 1 }"], "boundary.xmin.ambient", "with transfer"),
    (["boundary.xmin.transfer=-1"], "boundary.xmin.transfer is -1", "negative"),
    (["boundary.xmax.transfer=0.5 - x"], "boundary.xmax.transfer", "negative"),
    (["boundary.xmin.value=u"], "boundary.xmin.value", "only a source or an integral"),
    ([PLATE, "boundary.soft.value=1"], "boundary.soft", "That is a region"),
    ([PLATE, "boundary.interface.flux=1"], "boundary.interface", "inside the mesh"),
    ([PLATE, "boundary.floor.flux=1", "boundary.7.value=1"], "boundary.floor and", "overlap"),
    ([PLATE, "output.released.a=interface"], "output.released.a", "inside the mesh"),
    (["output.released.a=left"], "output.released.a", "This mesh has: xmin, xmax"),
    (["output.probes={ a = 0.5, b = 1.5 }"], "output.probes.b is [1.5]", "between (0) and (1)"),
    ([on_file("disc.msh"), "output.probes.a=[0.8, 0.8]"], "output.probes.a", "outside the mesh"),
    (["output.probes.a=[0,5]"], "output.probes.a", "decimal comma"),
    (["output.probes.t=0.5"], "output.probes.t", "Rename"),
    (["output.probes.a=0.5", "output.integrals.a=u"], "output.integrals.a", "output.probes.a"),
    (["output.times=[0.5, 2]"], "output.times[1] is 2", "time.end"),
    (["output.fields=1"], "output.fields is 1", "true or false"),
    (["solver.petsc_options={}"], "solver.petsc_options", "history, linear"),
]


@pytest.mark.parametrize(
    ("overrides", "start", "remedy"), WRONG, ids=[w[0][-1][-45:] for w in WRONG]
)
def test_a_wrong_case_is_refused_with_its_key_and_the_remedy(overrides, start, remedy, shared_path):
    message = refusal(shared_path, *overrides)
    assert message.startswith(start)
    assert remedy in message


@pytest.mark.parallel(2)
def test_all_ranks_refuse_each_wrong_case_together(shared_path):
    for overrides, start, _ in WRONG:
        assert refusal(shared_path, *overrides).startswith(start)


def test_steps_and_a_tolerance_in_one_file_are_refused(shared_path):
    message = refusal(shared_path, text=ROD + "tolerance = 1e-6")
    assert message.startswith("time.tolerance does not go with time.steps")


def test_any_value_in_any_place_is_read_or_refused_cleanly():
    junk = [True, -1, 0, 1e308, 10**400, math.nan, "", "x", "?", datetime.date.min]
    junk += [[], [[]], [1, "a"], [[1], [2, 3]], [{}], {}, {"a": {}}, {"rest": []}, {"": 1}]

    def changed(value):
        yield from junk
        if isinstance(value, dict):
            for name, entry in value.items():
                yield from (value | {name: other} for other in changed(entry))
                yield {other: value[other] for other in value if other != name}
        elif isinstance(value, list) and value:
            yield from ([other, *value[1:]] for other in changed(value[0]))

    refused = 0
    for name in ("soil_column", "tablet"):
        for document in changed(read_document(example_files(name)[0])):
            try:
                if isinstance(document, dict):
                    json.dumps(plain(resolve(document)), allow_nan=False)
            except InputError:
                refused += 1
    assert refused > 1000
