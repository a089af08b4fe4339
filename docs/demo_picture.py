"""Makes the README's picture from the demo's own plots.

polyrate demo --out DIR && python docs/demo_picture.py DIR
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

run = Path(sys.argv[1])
plots = [next(run.rglob(f"plots/{name}.png")) for name in ("timeline", "sensors", "parameters")]
picture = Image.fromarray(np.vstack([Image.open(plot) for plot in plots]))
picture.quantize(256).save(Path(__file__).with_name("demo.png"), optimize=True)
