"""Fails if a wheel lacks a file of the source folders: the tests run in place, and would not notice."""

import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

FOLDERS = ("labctl", "drivers", "db", "sim_instruments", "sequences")

tracked = subprocess.run(["git", "ls-files", *FOLDERS], capture_output=True, text=True, check=True).stdout.splitlines()
wanted = {f"labctl/{file.removeprefix('labctl/')}" for file in tracked if not Path(file).is_symlink()}
with ZipFile(sys.argv[1]) as wheel:
    packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
if wanted != packed:
    sys.exit(f"missing from the wheel: {sorted(wanted - packed)}; not expected in it: {sorted(packed - wanted)}")
print(f"The wheel holds all {len(packed)} files.")
