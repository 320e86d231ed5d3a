"""scripts/container.sh against a stand-in for Podman that goes by the name docker."""

import shutil
import subprocess
from pathlib import Path

import pytest

PODMAN = """#!/bin/sh
echo "Emulate Docker CLI using podman." >&2
case "$*" in
info) echo "  buildahVersion: 1.28.2" ;;
info*SecurityOptions*) echo "Error: can't evaluate field SecurityOptions" >&2; exit 125 ;;
run*--init*) {init} ;;
*) echo "$@" ;;
esac
"""


@pytest.mark.parametrize("has_init", [False, True])
def test_rootless_podman_runs_as_the_caller_with_or_without_an_init(tmp_path, has_init):
    shutil.copytree(Path(__file__).parents[1] / "scripts", tmp_path / "scripts")
    (tmp_path / "results").mkdir()
    init = 'echo "$@"' if has_init else "echo 'Error: no catatonit' >&2; exit 125"
    for name, text in (("docker", PODMAN.format(init=init)), ("id", "#!/bin/sh\necho 1000\n")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    result = subprocess.run(
        [tmp_path / "scripts" / "container.sh", "--results", "dgtime", "--help"],
        env={"PATH": f"{tmp_path}:/usr/bin:/bin", "ENGINE": "docker"},
        capture_output=True,
        text=True,
        check=True,
    )
    command = result.stdout.splitlines()[-1]
    assert command.endswith("dgtime --help")
    assert "--user 0:0" in command
    assert ("--init" in command) == has_init
    assert "Error" not in result.stderr
