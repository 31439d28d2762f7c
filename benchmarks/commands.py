"""How long the commands take from a cold start, for docs/commands.md.

Times are CPU seconds, children included, so that other work on the machine counts little.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "relaycancel/examples"


def seconds(*words: object) -> float:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)
    return used() - before


def main() -> None:
    bare = min(seconds("-c", "pass") for _ in range(5))
    usage = min(seconds("-m", "relaycancel", "--help") for _ in range(5))
    print(f"`--help` takes {usage:.2f} s, where Python alone takes {bare:.2f} s to start.\n")
    print("| Example | `design` | `build` | `verify` |\n|---|---|---|---|")
    for spec in sorted(EXAMPLES.glob("*.toml")):
        with tempfile.TemporaryDirectory() as out:
            commands = (("design", spec), ("build", spec, "-o", out), ("verify", out))
            times = [f"{seconds('-m', 'relaycancel', *words):.1f} s" for words in commands]
        print(f"| {spec.stem} | {' | '.join(times)} |", flush=True)


if __name__ == "__main__":
    main()
