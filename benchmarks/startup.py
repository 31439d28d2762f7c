"""How long `relaycancel --help` takes, for docs/commands.md. The target is 0.3 s."""

import resource
import subprocess
import sys


def seconds(*words: str) -> float:
    """CPU time, so that other work on the machine counts little."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    subprocess.run([sys.executable, *words], check=True, capture_output=True, timeout=60)
    return used() - before


if __name__ == "__main__":
    bare = min(seconds("-c", "pass") for _ in range(5))
    usage = min(seconds("-m", "relaycancel", "--help") for _ in range(5))
    print(f"--help: {usage:.2f} s, {usage / bare:.1f} times the {bare:.3f} s of Python alone")
