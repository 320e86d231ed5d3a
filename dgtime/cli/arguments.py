"""Every command's arguments. Nothing heavy is imported, so that `--help` answers at once."""

import argparse
import io
import math
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import dgtime
from dgtime.cli.console import is_root

RESULTS = Path("results")
FOLDER_SUFFIXES = {"run": "", "fit": "-fit", "converge": "-convergence"}
EPILOG = """\
To start:  dgtime example photobleaching && dgtime run photobleaching.toml
Each command also runs under `mpirun -n N`.
Exit codes: 0 done, 1 the run failed or was stopped, 2 the input is wrong."""


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, with `out` filled in. Help, the version and mistakes raise SystemExit."""
    arguments = _parse_once(argv)
    if arguments.command in FOLDER_SUFFIXES and arguments.out is None:
        arguments.out = RESULTS / (arguments.case.stem + FOLDER_SUFFIXES[arguments.command])
    return arguments


def _parse_once(argv: Sequence[str] | None) -> argparse.Namespace:
    if is_root():
        return _parser().parse_args(argv)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return _parser().parse_args(argv)
    except SystemExit:
        # Rank 0 gives the exit code: if this rank failed first, mpirun would cut its message off.
        raise SystemExit(0) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dgtime",
        description="Solve anomalous subdiffusion problems by discontinuous Galerkin time steps.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dgtime {dgtime.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)

    run = command("run", "solve a case, and write its observables, summary and pictures")
    _add_case(run)
    _add_out(run, "results/NAME for NAME.toml")
    run.add_argument(
        "--resume", action="store_true", help="continue the run in DIR from its last checkpoint"
    )

    fit = command("fit", "fit a case's parameters to measurements, with their uncertainty")
    _add_case(fit)
    _add_out(fit, "results/NAME-fit for NAME.toml")
    fit.add_argument(
        "--classical",
        action="append",
        default=[],
        type=_held_value,
        metavar="NAME=VALUE",
        help="fit again with a parameter held, as in gamma=1, and test whether the data reject it",
    )
    fit.add_argument(
        "--profile", action="store_true", help="take the intervals from the profile likelihood"
    )
    fit.add_argument(
        "--starts", type=int, default=1, metavar="N", help="search from N starts (default: 1)"
    )
    fit.add_argument("--resume", action="store_true", help="go on from the best point in DIR")

    example = command("example", "list the bundled cases, or write one out to start from")
    example.add_argument("name", nargs="?", metavar="NAME", help="the case to write")
    _add_out(example, "the current folder", default=Path())

    converge = command("converge", "refine a case, and print its errors and observed orders")
    _add_case(converge)
    _add_out(converge, "results/NAME-convergence for NAME.toml")
    converge.add_argument(
        "--refine", choices=("time", "space"), default="time", help="what to refine (default: time)"
    )
    converge.add_argument(
        "--levels", type=int, default=4, metavar="N", help="the number of levels (default: 4)"
    )

    paper = command("paper", "recompute the tables of Li, Luo and Xie beside the published ones")
    paper.add_argument(
        "--table", type=int, choices=range(1, 8), metavar="N", help="only this table, from 1 to 7"
    )
    _add_out(paper, "results/tables", default=RESULTS / "tables")
    return parser


def _held_value(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    with suppress(ValueError):
        if math.isfinite(float(value)):
            return name.strip().removeprefix("parameters."), float(value)
    raise argparse.ArgumentTypeError(f"{text} must read NAME=VALUE, as in gamma=1")


def _add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="the case file, in TOML")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help="change a key of the case, as in time.steps=128; may be repeated",
    )


def _add_out(parser: argparse.ArgumentParser, usual: str, default: Path | None = None) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=default,
        metavar="DIR",
        help=f"where to write (default: {usual})",
    )
