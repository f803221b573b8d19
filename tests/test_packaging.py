import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Runs without `site`, so the editable install is out of sight and only the wheel can be found.
PROGRAM = """
import sys
sys.path += sys.argv[1:]
import edp_gym.agents, edp_gym.cli
assert edp_gym.agents.__file__.startswith(sys.argv[1])
try:
    edp_gym.cli.main("compare --env edp/RandomMDP-v0 --agent evi --seeds 1 --out out".split())
finally:
    print("torch" in sys.modules)
"""


def test_the_wheel_works_beside_a_users_own_envs_and_agents_and_without_torch(tmp_path):
    source, installed, work = (tmp_path / name for name in ("source", "installed", "work"))
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "build")
    )
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"edp_gym"}
        sources = [
            path for name in ("edp_gym", "envs", "agents") for path in (source / name).rglob("*.py")
        ]
        assert sum(name.endswith(".py") for name in wheel.namelist()) == len(sources)
        wheel.extractall(installed)
    for name in ("envs", "agents"):
        (work / name).mkdir(parents=True)
        (work / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    command = [sys.executable, "-S", "-c", PROGRAM, installed, sysconfig.get_path("purelib")]
    assert subprocess.check_output(command, cwd=work, text=True).endswith("False\n")
    assert (work / "out" / "results.csv").exists()
