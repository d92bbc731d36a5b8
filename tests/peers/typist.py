"""Usage: typist.py FILE COMMAND...

Pipes the file into the command, and types a line of standard input at each prompt on its terminal.
"""

import contextlib
import os
import pty
import re
import sys
import termios
import time

child, terminal = pty.fork()
if child == 0:
    os.execvp("sh", ["sh", "-c", 'cat "$0" | "$@"', *sys.argv[1:]])

# Reading fails once the command has ended.
with contextlib.suppress(OSError):
    while shown := os.read(terminal, 4096):
        sys.stdout.buffer.write(shown)
        if re.search(rb"(Passphrase.*|Signing PIN|One-time code): $", shown):
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, sys.stdin.buffer.readline())
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
