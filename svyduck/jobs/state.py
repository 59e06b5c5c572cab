"""What a run remembers of each analysis, in the output folder."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from svyduck.atomic import replacing

STATE_FORMAT = 1


@dataclass(frozen=True)
class Remembered:
    """An analysis's last success."""

    fingerprint: str | None
    mark: str | None
    """Of the output, so that one which was changed or removed is made again."""
    record: dict[str, Any]
    section: dict[str, Any]


@dataclass(frozen=True)
class State:
    """The memory of one job, in a folder that other jobs may share."""

    folder: Path
    job: str

    def recall(self, name: str) -> Remembered | None:
        """What cannot be read is only a reason to compute again."""
        try:
            return Remembered(**self._stored(name)["analysis"])
        except (KeyError, TypeError):
            return None

    def remember(self, name: str, remembered: Remembered) -> None:
        content = {"format": STATE_FORMAT, "job": self.job, "analysis": asdict(remembered)}
        write_json(self.folder / f"{name}.json", content)

    def names(self) -> list[str]:
        """Of the analyses that this job has ever had. Older files do not say whose they are."""
        names = sorted(path.stem for path in self.folder.glob("*.json"))
        return [name for name in names if self._stored(name).get("job", self.job) == self.job]

    def _stored(self, name: str) -> dict[str, Any]:
        try:
            stored = json.loads((self.folder / f"{name}.json").read_text(encoding="utf-8"))
            return dict(stored) if stored["format"] == STATE_FORMAT else {}
        except (OSError, ValueError, KeyError, TypeError):
            return {}


def write_json(path: Path, content: object) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
