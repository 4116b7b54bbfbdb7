"""Gather the files that GW151226.ini reads into ./GW151226_files.

For each of H1 and L1, FOLDER or its subfolders must hold (H1's names are shown):

  H-H1_*-1135136334-32.hdf5   32 s of strain at 4096 Hz, from GWOSC
  GW151226_H1_ASD.txt         frequency and amplitude spectral density (LIGO-P1900011)
  *GW151226_H1_CalEnv.txt     the calibration envelope (LIGO-P1900040)

bilby_pipe reads only power spectra, so the noise curves are squared.
"""

import argparse
import shutil
import sys
from pathlib import Path

import numpy as np

OUTPUT = Path("GW151226_files")
DETECTORS = ("H1", "L1")
PATTERNS = ("?-{}_*-1135136334-32.hdf5", "GW151226_{}_ASD.txt", "*GW151226_{}_CalEnv.txt")


def find(folder: Path, pattern: str) -> Path:
    matches = sorted(folder.rglob(pattern))
    if len(matches) != 1:
        sys.exit(f"{folder} must hold one file named {pattern}, but has {len(matches)}.")
    return matches[0]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    files = {name: [find(folder, one.format(name)) for one in PATTERNS] for name in DETECTORS}
    if OUTPUT.exists():
        sys.exit(f"{OUTPUT} exists already. To gather the files again, remove it.")
    OUTPUT.mkdir()
    for name, (strain, noise, envelope) in files.items():
        shutil.copyfile(strain, OUTPUT / f"{name}_strain.hdf5")
        shutil.copyfile(envelope, OUTPUT / f"{name}_envelope.txt")
        frequencies, amplitude = np.loadtxt(noise, unpack=True)
        np.savetxt(OUTPUT / f"{name}_psd.txt", np.column_stack([frequencies, amplitude**2]))
    print(f"Wrote {OUTPUT}. Now run bilby_pipe GW151226.ini --local from this folder.")


if __name__ == "__main__":
    main()
