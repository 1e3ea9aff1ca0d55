"""Run the main job with an installed copy of the package, on the sample file that is named."""

import sys
from pathlib import Path

import xarray as xr

import xlscale

installed = Path(xlscale.__file__).parent
if not installed.is_relative_to(Path(sys.prefix).resolve()):
    sys.exit(f"This is the package in {installed}, and not an installed copy.")
if not (installed / "py.typed").exists():
    sys.exit("The installed package lacks py.typed.")

sample = xr.load_dataset(sys.argv[1])
length = sample.lscale.gaussian(dim="member", over="time", direction="x").t
ratio = float((length / sample.true_length_x_t).median())
print(f"The median length is {ratio:.3f} of the truth.")
sys.exit(0 if abs(ratio - 1) < 0.02 else 1)
