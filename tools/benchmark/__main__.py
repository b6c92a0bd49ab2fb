import platform
import sys

from tools.benchmark import (
    command,
    depth,
    firmware,
    goodput,
    impairments,
    receiver,
    speed,
    twin,
    verdicts,
)

PARTS = {
    "speed": speed.run,
    "blocks": speed.blocks,
    "paths": speed.paths,
    "stalls": speed.stalls,
    "receiver": receiver.run,
    "twin": twin.run,
    "goodput": goodput.run,
    "command": command.whole_command,
    "length": command.length,
    "precision": depth.precision,
    "depth": depth.recordings,
    "impairments": impairments.run,
    "verdicts": verdicts.run,
    "firmware": firmware.run,
}

if __name__ == "__main__":
    asked = sys.argv[1:] or list(PARTS)
    if not set(asked) <= set(PARTS):
        sys.exit(f"usage: tools/bench [{'] ['.join(PARTS)}]")
    print(f"{platform.machine()}, Python {platform.python_version()}, one core")
    for part in asked:
        print()
        PARTS[part]()
