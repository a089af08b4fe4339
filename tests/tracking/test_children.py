import os
import subprocess

import psutil
from servers import alive, until

from polyrate.tracking import children

BUSY = """
import subprocess, sys, time
from polyrate.tracking import children

lines = children.listen()
grandchild = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
print(grandchild.pid, next(lines).strip(), repr(sys.stdin.read()), flush=True)
time.sleep(600)
"""


def test_a_busy_child_ends_with_its_input_and_so_do_its_children(tmp_path):
    (tmp_path / "busy.py").write_text(BUSY)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    child = children.start("busy", env=os.environ | {"PYTHONPATH": path}, stderr=subprocess.DEVNULL)
    print("hello", file=child.stdin, flush=True)
    pid, line, standard_input = child.stdout.readline().split()
    assert (line, standard_input) == ("hello", "''")  # no thread is blocked on the latter
    family = [psutil.Process(child.pid), psutil.Process(int(pid))]
    child.communicate()
    assert until(lambda: not alive(family))
