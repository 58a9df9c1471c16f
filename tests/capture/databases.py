"""SQLite databases as other programs hold them."""

import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

_HOLDER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None, timeout=float(sys.argv[2]))
for line in sys.stdin:
    try:
        print(database.execute(line).fetchall(), flush=True)
    except sqlite3.Error as error:
        print(error, flush=True)
"""


@contextmanager
def held_elsewhere(path, timeout=30):
    """Yields a function that runs a statement in another process, which keeps the file open."""
    command = [sys.executable, "-S", "-c", _HOLDER, path, str(timeout)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as it:

        def execute(*statements):
            for statement in statements:
                print(statement, file=it.stdin, flush=True)
                answer = it.stdout.readline().strip()
            return answer

        execute.process = it
        yield execute


def query(path, statement):
    """Of a replica, which must stay as it is."""
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
        return database.execute(statement).fetchone()[0]
