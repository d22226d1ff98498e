"""What each release stored, and the names that it had. README.md says how to add a release."""

from pathlib import Path

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent for path in FOLDER.glob("*/names.txt"))

# An unnamed destination's spool goes by a hash of its URL, port and all. A network of its own keeps that port free.
OWN_NETWORK = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
