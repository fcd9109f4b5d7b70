"""OpenDSS reads the environment from each new thread, at the address that it had at the start."""

import subprocess
import sys

import pytest

PROGRAM = """
import ctypes, os, threading
os.environ["BEFORE"] = "1"
import dsse_lib
dsse_lib.load_feeder("ieee13")
address = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "environ").value
entries = ctypes.string_at(address, 64)
os.environ.update({f"AFTER_{k}": "1" for k in range(500)})
print(ctypes.string_at(address, 64) == entries)  # else a crash is a matter of luck
thread = threading.Thread(target=lambda: print(len(dsse_lib.load_feeder("ieee13").nodes)))
thread.start()
thread.join()
os.system("echo $BEFORE$AFTER_499")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it concerns the C library of Linux")
def test_a_feeder_loads_in_a_new_thread_after_the_environment_has_grown():
    done = subprocess.run([sys.executable, "-uc", PROGRAM], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["True", "41", "11"])
