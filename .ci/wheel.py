"""Solve from a wheel, and run the README. The argument is "on" or "off", for the kernels."""

import os
import re
import sys
import tempfile
from pathlib import Path

import torch_csep as csep

package = Path(csep.__file__).resolve().parent
assert package.parent != Path(__file__).resolve().parents[1], "this is the checkout"
assert (package / "py.typed").exists(), package
assert (csep.kernels() == "off") == (sys.argv[1] == "off"), csep.kernels()
F, y, w = csep.problems.draw(50, 100, 0.1)
assert (csep.fit(F, y).mean - w).abs().max() < 1e-9
F, y, w = csep.problems.draw(128, 256, 0.1, 0.02, batch=8)
post = csep.solve(F, y, csep.SpikeAndSlab(0.1), 0.02)
assert csep.problems.nmse_db(post.mean, w) < -25
readme = (Path(__file__).resolve().parents[1] / "README.md").read_text()
with tempfile.TemporaryDirectory() as elsewhere:
    os.chdir(elsewhere)
    exec("\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)), {})
print(f"the wheel solves, with kernels {csep.kernels()}: {post.route}")
